"""Running planned runs where the flags say: on this machine, or on Slurm."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch

from ...training.storage.run_files import LOG, last_words
from ...training.storage.run_state import SLURM_JOB_ID, States, note_waiting
from ...utils.errors import UserError
from ...utils.system import console
from ...utils.system.hardware import choose_device
from ...utils.system.installed import require_libraries
from . import local
from .job import Job
from .settings import Slurm, Sweep


class Runner:
    def __init__(
        self, sweep: Sweep, cluster: Slurm, devices: Sequence[str], threads: Sequence[int | None] = ()
    ) -> None:
        """`threads` has the values of --threads."""
        if not cluster.slurm and cluster != Slurm():
            raise UserError("--detach and the --slurm_* flags would be ignored without --slurm.")
        self.sweep, self.cluster, self._advised = sweep, cluster, set[str]()
        self._slots: list[str] = (
            [] if cluster.slurm else local.slots(devices, sweep, max(filter(None, threads), default=None))
        )
        if cluster.slurm and not sweep.dry_run:
            require_libraries("--slurm", "submitit")
            from . import slurm

            slurm.require_slurm()
            self.cluster, self._placed = slurm.placement(cluster, devices, sweep.runs_per_gpu)

    @property
    def own_device(self) -> torch.device:
        """Of this machine, even where the runs go to Slurm."""
        return choose_device(self._slots[0] if self._slots else "auto")

    def execute(self, runs: Sequence[Job], out: Path) -> None:
        for device in map(torch.device, self._slots[:1]):
            advice = {line for run in runs for line in run.advice(device)}
            for line in advice - self._advised:
                console.say(line)
            self._advised |= advice
        states = States()
        for run in runs:
            if states.of(run.folder).name != "running":  # as under another sweep
                run.prepare_folder()
                note_waiting(run.folder, len(self._slots) or self.sweep.jobs)
                if not self.cluster.slurm:
                    (run.folder / SLURM_JOB_ID).unlink(missing_ok=True)
        started, done = time.monotonic(), []

        def ended(run: Job) -> None:
            done.append(run)
            left = console.duration((time.monotonic() - started) * (len(runs) - len(done)) / len(done))
            outcome = "finished" if run.finished else "diverged" if run.diverged else "FAILED"
            console.say(f"[{len(done)}/{len(runs)}] {outcome} {run.folder.name}, {left} left")
            bar.update()

        with console.progress_bar(len(runs), "sweep", "run") as bar:
            if self.cluster.slurm:
                from . import slurm

                slurm.execute(
                    runs, self.cluster, self.sweep.jobs, out, self._placed, ended, self.sweep.runs_per_gpu
                )
            else:
                local.execute(runs, self._slots, ended)


def failures(runs: Sequence[Job]) -> list[str]:
    return [f"failed: {run.folder / LOG}\n  {last_words(run.folder)}" for run in runs if not run.finished]
