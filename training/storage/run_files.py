"""The files of a run's folder, as far as they can be told apart without loading torch."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import Timeout

from ...utils.errors import UserError
from ...utils.system import locks
from ...utils.system.files import make_folder

RESULT = "result.json"
DESCRIPTION = "run.json"
LOSSES = "losses.jsonl"
LOG = "log.txt"
"""The output of a run that a sweep has started."""
MAMMOTH_LOGS = ("logs.pyd", "mean_accs.csv")
MAMMOTH_DESCRIPTION = "mammoth.json"
MAMMOTH_UNFINISHED, MAMMOTH_FINISHED = "unfinished", "mammoth"
"""In a run of Mammoth: the folder in which it writes, and that folder's name once the run has ended."""

_LOCK = ".lock"
_BYTES_OF_LAST_LINES = 8000


def is_finished(folder: Path) -> bool:
    return (folder / RESULT).exists() or (folder / MAMMOTH_FINISHED).is_dir()


def last_lines(folder: Path) -> list[str]:
    with contextlib.suppress(FileNotFoundError), (folder / LOG).open("rb") as log:
        log.seek(max(0, (folder / LOG).stat().st_size - _BYTES_OF_LAST_LINES))
        return log.read().decode(errors="replace").strip().splitlines()
    return []


def last_words(folder: Path) -> str:
    lines = last_lines(folder)
    errors = [line for line in lines[-10:] if line.startswith("error:")]
    return (errors or lines or ["it wrote no log"])[-1]


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    make_folder(folder, "--run_dir")
    try:
        lock = locks.acquire(folder / _LOCK, timeout=1)  # longer than `in_use` holds it
    except Timeout as held:
        raise UserError(
            f"another process is using {folder}. Stop it, or choose another --run_dir. If it was killed on"
            f" another machine, delete {held.lock_file}."
        ) from None
    with lock:
        yield


def in_use(folder: Path) -> bool:
    if any(folder.glob(f"{_LOCK}*")):
        try:
            with locks.acquire(folder / _LOCK, timeout=0):
                pass
        except Timeout:
            return True
    return False
