"""Running a grid as a Slurm job array."""

import contextlib
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import submitit

from ...training.storage.run_files import LOG
from ...training.storage.run_state import SLURM_JOB_ID, slurm_queue
from ...utils.errors import Interrupted, RunError, UserError
from ...utils.system.console import say, warn
from ...utils.system.files import make_folder
from . import slurm_job
from .job import Job
from .settings import Slurm

_POLL_SECONDS = 10
_MOST_REQUEUES = 1000
_DEFAULT_MAX_ARRAY_SIZE = 1001
_CLIENT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
"""These tell sbatch which cluster to reach. They describe no job."""
_SHORT_OPTIONS = {
    "c": "cpus_per_task",
    "G": "gpus",
    "p": "partition",
    "t": "time",
    "A": "account",
    "q": "qos",
    "C": "constraint",
}


def _options(settings: Slurm) -> dict[str, str | bool]:
    """In submitit's spelling, so that each replaces ours and is not written beside it."""
    parts = (re.split(r"[= ]", option.strip().lstrip("-"), maxsplit=1) for option in settings.slurm_option)
    return {_SHORT_OPTIONS.get(key, key).replace("-", "_"): rest[0] if rest else True for key, *rest in parts}


def _asks_for_gpus(options: Mapping[str, Any]) -> bool:
    return any(
        key.startswith("gpus") or (key in ("gres", "tres_per_task") and "gpu" in str(v))
        for key, v in options.items()
    )


def parameters(settings: Slurm, jobs: int | None) -> dict[str, Any]:
    """Where the user's options cover a resource, ours are left out: sbatch refuses both."""
    options = _options(settings)
    ours: dict[str, Any] = {"name": "dualhsic", "timeout_min": settings.slurm_minutes}
    if not options.keys() & {"cpus_per_task", "cpus_per_gpu"}:
        ours["cpus_per_task"] = settings.slurm_cpus
    if not options.keys() & {"mem", "mem_per_cpu", "mem_per_gpu"}:
        ours["mem_gb"] = settings.slurm_mem_gb
    if settings.slurm_gpus and not _asks_for_gpus(options):
        options["gres"] = f"gpu:1,{options['gres']}" if "gres" in options else "gpu:1"
    cpus_per_task = options.get("cpus_per_task", ours.get("cpus_per_task"))
    if cpus_per_task:  # in Slurm 22.05 to 23.02, srun does not inherit it from sbatch
        ours["slurm_srun_args"] = [f"--cpus-per-task={cpus_per_task}"]
    return {
        **ours,
        "slurm_additional_parameters": {**({} if "no_requeue" in options else {"requeue": True}), **options},
        **({"slurm_partition": settings.slurm_partition} if settings.slurm_partition else {}),
        **({"slurm_array_parallelism": jobs} if jobs else {}),
    }


def placement(settings: Slurm, devices: Sequence[str], runs_per_gpu: int) -> tuple[Slurm, list[str]]:
    """What to ask Slurm for, and the flags that put a run on it."""
    if len(devices) > 1:
        raise UserError("with --slurm, each job gets a GPU of its own. Give --device one value, or drop it.")
    (device,) = devices
    if device == "cpu":
        if runs_per_gpu > 1:
            raise UserError("--runs_per_gpu needs a GPU, but --device is cpu.")
        settings = replace(settings, slurm_gpus=0)
    # By name, so that a node without a working GPU fails and does not crawl on its CPU.
    if device == "auto" and (settings.slurm_gpus or _asks_for_gpus(_options(settings))):
        device = "cuda"
    return settings, ["--device", device]


def largest_array() -> int:
    """The most jobs that the cluster takes in one array."""
    answer = ""
    with contextlib.suppress(OSError):
        answer = subprocess.run(
            ["scontrol", "show", "config"], capture_output=True, text=True, check=False
        ).stdout
    limits = re.findall(r"(?:MaxArraySize\s*|max_array_tasks)=\s*(\d+)", answer)
    return max(1, min(map(int, limits), default=_DEFAULT_MAX_ARRAY_SIZE))


@contextlib.contextmanager
def _hide_enclosing_job() -> Iterator[None]:
    """sbatch exports its environment, so srun would request the resources of the submitting job."""
    retained = {
        name: value
        for name, value in os.environ.items()
        if name in _CLIENT_VARIABLES or name.startswith("SBATCH_")  # the user's defaults for sbatch
    }
    with submitit.helpers.clean_env():
        os.environ.update(retained)
        yield


def submit(
    runs: Sequence[Job], executor: submitit.Executor, extra: Sequence[str], runs_per_job: int = 1
) -> list[Any]:
    cloudpickle.register_pickle_by_value(slurm_job)
    for run in runs:
        make_folder(run.folder, "--out")
    work = [(run.command(*extra), run.folder / LOG) for run in runs]
    try:
        with _hide_enclosing_job(), executor.batch():
            jobs = [
                executor.submit(slurm_job.TrainingJob(*work[start], work[start + 1 : start + runs_per_job]))
                for start in range(0, len(work), runs_per_job)
            ]
    except submitit.core.utils.FailedJobError as error:
        raise UserError(f"Slurm refused the jobs. Check the --slurm_* flags.\n{error}") from error
    for index, run in enumerate(runs):
        (run.folder / SLURM_JOB_ID).write_text(jobs[index // runs_per_job].job_id)
    return jobs


def _queued_ids() -> set[str] | None:
    """None if Slurm does not answer."""
    try:
        return set(slurm_queue())
    except OSError as error:
        warn(f"squeue failed: {error}")
        return None


def _is_queued(run: Job, ids: set[str]) -> bool:
    return (run.folder / SLURM_JOB_ID).exists() and (run.folder / SLURM_JOB_ID).read_text() in ids


def require_slurm() -> None:
    if not all(map(shutil.which, ("sbatch", "squeue", "srun"))):
        raise UserError("--slurm needs sbatch, squeue and srun, which are not on the PATH. Use a login node.")


def execute(
    runs: Sequence[Job],
    settings: Slurm,
    jobs: int | None,
    out: Path,
    extra: Sequence[str],
    ended: Callable[[Job], None],
    runs_per_job: int = 1,
) -> None:
    """Runs that an earlier call has queued are not submitted again."""
    ids = _queued_ids()
    if ids is None:
        raise RunError("Slurm does not answer, so nothing was submitted.")
    fresh, size = [run for run in runs if not _is_queued(run, ids)], largest_array() * runs_per_job
    previous = None
    for start in range(0, len(fresh), size):
        executor = submitit.AutoExecutor(
            out / ".slurm", cluster="slurm", slurm_max_num_timeout=_MOST_REQUEUES
        )
        own = parameters(settings, jobs)
        if jobs and previous:  # an array limits only its own jobs, so they take turns
            options = own["slurm_additional_parameters"]
            options["dependency"] = ",".join(
                filter(None, [options.get("dependency"), f"afterany:{previous}"])
            )
        executor.update_parameters(**own)
        part = fresh[start : start + size]
        previous = submit(part, executor, extra, runs_per_job)[0].job_id.partition("_")[0]
        say(f"Submitted {len(part)} runs as job {previous}.")
    waiting = [] if settings.detach else list(runs)
    try:
        while waiting:
            time.sleep(_POLL_SECONDS)
            ids = _queued_ids()
            if ids is not None:
                for run in [run for run in waiting if not _is_queued(run, ids)]:
                    waiting.remove(run)
                    ended(run)
    except KeyboardInterrupt as stopped:
        message = "stopped watching. The jobs go on; the same command watches them again."
        raise Interrupted(getattr(stopped, "signal_number", 2), message) from None
