"""Whether a run is finished, running, waiting, stopped or failed. Asking changes nothing in its folder."""

import contextlib
import getpass
import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from . import run_files

JOB = "job.json"
"""A sweep's note on a run: which process is responsible for it, and since when."""
SLURM_JOB_ID = "slurm_job_id"

_STOPPED = {status for number in (signal.SIGINT, signal.SIGTERM) for status in (128 + number, -number)}


class State(NamedTuple):
    name: str
    cause: str = ""


def note_waiting(folder: Path, n_at_once: int | None) -> None:
    """This process will start the run."""
    _write(folder, {"format": 1, "n_at_once": n_at_once, **_process(psutil.Process())})


def note_start(folder: Path, pid: int) -> None:
    (folder / SLURM_JOB_ID).unlink(missing_ok=True)
    with contextlib.suppress(psutil.NoSuchProcess):
        _write(folder, read_note(folder) | _process(psutil.Process(pid)) | {"started": time.time()})


def note_end(folder: Path, status: int) -> None:
    note = read_note(folder)
    _write(folder, note | {"status": status, "seconds": time.time() - note.get("started", time.time())})


def read_note(folder: Path) -> dict[str, Any]:
    return _read(folder / JOB)


def seconds_of(folder: Path) -> float | None:
    """How long a finished run took. Its own count leaves out its start, and a sweep's what it resumed."""
    found = [_read(folder / name).get("seconds") for name in (JOB, run_files.RESULT)]
    found.append(_read(folder / run_files.MAMMOTH_DESCRIPTION).get("seconds"))
    return max(filter(None, found), default=None)


def slurm_queue() -> dict[str, str]:
    """The state of each of the user's jobs, by its id. squeue needs no accounting database."""
    # Without --all, squeue omits hidden partitions. The SQUEUE_* variables filter its output too.
    command = ["squeue", "--all", "--noheader", "--array", "--format=%i %T", f"--user={getpass.getuser()}"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    answer = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if answer.returncode:
        raise OSError(answer.stderr.strip())
    return {line.split()[0]: line.split()[-1] for line in answer.stdout.splitlines() if line.strip()}


class States:
    """It asks Slurm once at most."""

    def of(self, folder: Path) -> State:
        if run_files.is_finished(folder):
            return State("finished")
        note = read_note(folder)
        if (folder / SLURM_JOB_ID).exists():
            if self._queue is None:
                return State("waiting", "it was given to Slurm, which does not answer here")
            in_queue = self._queue.get((folder / SLURM_JOB_ID).read_text())
            if in_queue:
                return State("running" if in_queue == "RUNNING" else "waiting")
        elif "pid" in note and "status" not in note and _is_alive(note):
            return State("running" if "started" in note else "waiting")
        return State("running") if run_files.in_use(folder) else _after_its_end(folder, note.get("status"))

    @cached_property
    def _queue(self) -> dict[str, str] | None:
        with contextlib.suppress(OSError):
            return slurm_queue()
        return None


def _after_its_end(folder: Path, status: int | None) -> State:
    diverged, lines = _read(folder / run_files.DESCRIPTION).get("diverged"), run_files.last_lines(folder)
    if diverged:
        return State("failed", diverged)
    if status is None:  # no sweep saw it end
        has_failed = any(line.startswith(("error:", "Traceback")) for line in lines[-60:])
    else:
        has_failed = status not in _STOPPED
    if has_failed and status and status < 0:
        return State("failed", f"it was killed by signal {-status}, as happens when memory runs out")
    if has_failed:
        return State("failed", run_files.last_words(folder))
    has_begun = lines or (folder / run_files.DESCRIPTION).exists()
    return State("stopped", "it was cut off" if has_begun else "its sweep ended before its turn")


def _process(process: psutil.Process) -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": process.pid, "born": process.create_time()}


def _is_alive(note: Mapping[str, Any]) -> bool:
    """A process on another machine is taken to be. Its time of birth tells it from one with the same id."""
    if note["host"] != socket.gethostname():
        return True
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(note["pid"])
        return abs(process.create_time() - note["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    return False


def _write(folder: Path, note: Mapping[str, Any]) -> None:
    (folder / JOB).write_text(json.dumps(note) + "\n")


def _read(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}
