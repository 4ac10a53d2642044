"""What a Slurm job runs. It is pickled by value and imports nothing of ours, so nodes need no install."""

import contextlib
import signal
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import submitit

_SECONDS_TO_AWAIT_REQUEUE = 120
_SECONDS_TO_SAVE = 75
_FORWARDED = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_STOPPED = {status for number in _FORWARDED for status in (128 + number, -number)}


class TrainingJob:
    """`others` are the commands and logs of further runs, which share the job's GPU."""

    def __init__(self, command: list[str], log: Path, others: Sequence[tuple[list[str], Path]] = ()) -> None:
        self.command, self.log, self.others = command, log, others
        self._processes: list[subprocess.Popen[bytes]] = []

    def __call__(self) -> int:
        runs = [(self.command, self.log), *self.others]
        # Slurm signals the task alone, and submitit would ignore SIGTERM.
        self._handlers = {number: signal.signal(number, self._forward) for number in _FORWARDED}
        for command, path in runs:
            with path.open("ab") as log:
                self._processes.append(
                    subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
                )
        # Polled, so that `checkpoint`, which runs in a signal handler, is free to wait for the processes.
        while any(process.poll() is None for process in self._processes):
            time.sleep(0.5)
        statuses = [process.returncode for process in self._processes]
        if 128 + signal.SIGUSR1 in statuses:  # a warning from the site or the user: have submitit requeue us
            signal.raise_signal(signal.SIGUSR2)
        if _STOPPED & set(statuses):
            # Slurm is about to requeue or cancel the job. Ending now would prevent the requeue.
            time.sleep(_SECONDS_TO_AWAIT_REQUEUE)
        for status, (_, path) in zip(statuses, runs, strict=True):
            if status:
                raise RuntimeError(f"training ended with status {status}; see {path}")
        return 0

    def _forward(self, number: int, frame: Any) -> None:
        for process in self._processes:
            process.send_signal(number)
        handler = self._handlers[signal.Signals(number)]
        if callable(handler):
            handler(number, frame)

    def checkpoint(self) -> Any:
        """submitit calls this on pre-emption and before the time limit, then requeues what it returns."""
        for process in self._processes:
            process.terminate()
        # With a limit, because the signal may have come while `__call__` held the lock that waiting takes.
        for process in self._processes:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_SAVE)
        return submitit.helpers.DelayedSubmission(TrainingJob(self.command, self.log, self.others))
