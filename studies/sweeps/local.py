"""Running a grid on this machine's GPUs or cores."""

import os
import subprocess
import time
from collections import deque
from collections.abc import Callable, Sequence

import psutil
import torch

from ...training.signals import StopRequest
from ...training.storage import run_files
from ...training.storage.run_files import LOG
from ...training.storage.run_state import note_end, note_start
from ...utils.errors import Interrupted, UserError
from ...utils.system.hardware import choose_device
from .job import Job
from .settings import Sweep

POLL_SECONDS = 0.2
_BYTES_PER_CPU_RUN = 4 * 10**9


def _count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, torch.get_num_threads())


def slots(devices: Sequence[str], settings: Sweep, threads: int | None = None) -> list[str]:
    """A device for each run that may be under way at once."""
    if list(devices) == ["auto"] and torch.cuda.is_available():
        devices = [str(index) for index in range(torch.cuda.device_count())]
    names = [str(choose_device(name)) for name in devices]
    if settings.runs_per_gpu > 1 and (settings.jobs or names == ["cpu"]):
        raise UserError("--runs_per_gpu needs a GPU, and excludes --jobs. Use --jobs alone.")
    if names == ["cpu"] and not settings.jobs:
        fitting_count = psutil.virtual_memory().available // _BYTES_PER_CPU_RUN
        return names * max(1, min(_count_cores() // (threads or 1), fitting_count))
    return [names[index % len(names)] for index in range(settings.jobs or len(names) * settings.runs_per_gpu)]


def _start(run: Job, device: str, n_slots: int) -> subprocess.Popen[bytes]:
    extra = ["--device", device]
    if run.takes_any_threads:
        # On a CPU the rounding depends on the thread count, which therefore must not follow --jobs.
        extra += ["--threads", str(1 if device == "cpu" else max(1, _count_cores() // n_slots))]
    with (run.folder / LOG).open("ab") as log:
        process = subprocess.Popen(run.command(*extra), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    note_start(run.folder, process.pid)
    return process


def execute(runs: Sequence[Job], devices: Sequence[str], ended: Callable[[Job], None]) -> None:
    """A run that another process holds, such as one left by a killed sweep, is waited for."""
    waiting = deque(runs)
    active: dict[int, tuple[Job, subprocess.Popen[bytes]]] = {}
    with StopRequest() as stop:
        try:
            while (waiting or active) and not stop.number:
                for slot, device in enumerate(devices):
                    if slot in active and active[slot][1].poll() is not None:
                        run, process = active.pop(slot)
                        if process.returncode and run_files.in_use(run.folder):
                            waiting.append(run)
                        elif not stop.number:
                            note_end(run.folder, process.returncode)
                            ended(run)
                    if slot not in active and waiting and not stop.number:
                        run = waiting.popleft()
                        if run.finished:
                            ended(run)
                        elif run_files.in_use(run.folder):
                            waiting.append(run)
                        else:
                            active[slot] = run, _start(run, device, len(devices))
                time.sleep(POLL_SECONDS)
        finally:
            for _, process in active.values():
                process.terminate()
            for _, process in active.values():
                process.wait()
    if stop.number:
        raise Interrupted(stop.number, "stopped. The same command goes on from here.")
