"""From lists of values to checked runs."""

import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ...config.config import Config
from ...config.general import Experiment
from ...config.hsic import HSIC_WEIGHTS, Hsic, can_have_placebo
from ...config.setting import declared
from ...training.building.composition import Incompatible
from ...training.building.identity import format_differences
from ...training.building.resolve import resolve, settings_taken
from ...training.cautions import lone_classes, speed_advice, unseen_images
from ...training.experiment import new_run
from ...training.overview import omissions, overview
from ...training.prerequisites import require_installed
from ...training.start import Start, load_tasks, resolve_start
from ...training.storage import run_folder
from ...utils.errors import RunError
from ...utils.system.console import say, warn
from .job import PROGRAM, Job
from .stored_runs import StoredRuns

_NO_HSIC = dict.fromkeys(HSIC_WEIGHTS, 0.0)


@dataclass(frozen=True)
class PlannedRun(Job):
    """One run of our own trainer. `config` holds all its settings."""

    config: Config

    @property
    def diverged(self) -> bool:
        return run_folder.has_diverged(self.folder)

    @property
    def has_begun(self) -> bool:
        return run_folder.holds_run(self.folder)

    @property
    def takes_any_threads(self) -> bool:
        """A resumed run keeps its thread count, on which its rounding depends."""
        return "threads" not in self.given and not self.has_begun

    def advice(self, device: torch.device) -> Iterator[str]:
        return iter(()) if self.has_begun else speed_advice(self.config, device)

    def flags(self) -> list[str]:
        # The sweep records accepted edits itself. A run must not accept those that are made later.
        flags = {name: value for name, value in self.given.items() if name != "accept_code_changes"}
        return [word for name, value in flags.items() for word in self.config.settings[name].spell(value)]

    def command(self, *extra: str) -> list[str]:
        return [*PROGRAM, *self.flags(), *extra, f"--run_dir={self.folder}", "--resume"]


def plan(stored: StoredRuns, with_controls: bool = False, with_placebos: bool = False) -> list[PlannedRun]:
    """Each combination of `stored.axes`, by seed. A model skips flags and add-ons that it lacks."""
    axes = stored.axes
    runs: dict[Path, PlannedRun] = {}
    unfit: dict[str, tuple[Any, Incompatible]] = {}
    fitting, used_flags = set(), set[str]()
    for choice in _combinations(axes, [*declared(Experiment), "data_path", "classifier", "buffer_policy"]):
        narrowed = {**axes, **{name: [value] for name, value in choice.items()}}
        try:
            taken = settings_taken(choice)
        except Incompatible as error:
            unfit[str(error)] = repr(choice.get("addons")), error
            continue
        fitting.add(repr(choice.get("addons")))
        asked = list(_combinations(narrowed, taken))
        variants = list(asked)
        if with_controls and _NO_HSIC.keys() <= taken.keys():
            variants += map(_control_of, asked)
        if with_placebos:
            variants += [given | {"placebo": True} for given in asked if can_have_placebo(resolve(given))]
        for given in variants:
            config = resolve_start(given).config if given.get("loadcheck") else resolve(given)
            require_installed(config)
            directory = stored.assign_directory(config)
            runs.setdefault(directory, PlannedRun(directory, given, config))
            used_flags.update(given)
    for addons, cause in unfit.values():
        if addons not in fitting:
            raise cause
        warn(f"left out of the sweep: {cause}")
    for name in axes:
        if name not in used_flags:
            resolve({**given, name: axes[name][0]})  # raises the error that names the flag
    return list(runs.values())


def _control_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """Without the HSIC terms their settings are idle, so the runs that differ in those share a control."""
    return {name: value for name, value in given.items() if name not in declared(Hsic)} | _NO_HSIC


def _combinations(axes: Mapping[str, Sequence[Any]], wanted: Container[str]) -> Iterator[dict[str, Any]]:
    names = sorted((name for name in axes if name in wanted), key=lambda name: name != "seed")
    return (dict(zip(names, values, strict=True)) for values in itertools.product(*(axes[n] for n in names)))


def check(runs: Sequence[PlannedRun]) -> None:
    """Load the data and build each model once, so that a mistake shows before the first run."""
    logged: set[str] = set()
    for run in {repr({**run.given, "seed": None}): run for run in reversed(runs)}.values():
        built = new_run(Start(run.config), load_tasks(run.config), torch.device("cpu"))
        warnings = [
            *omissions(built.tasks),
            *unseen_images(built.model, built.tasks),
            *lone_classes(built.model),
        ]
        for log, lines in ((say, overview(built.tasks, run.config)), (warn, warnings)):
            for line in (line for line in lines if line not in logged):
                logged.add(line)
                log(line)


def require_planned_identity(runs: Sequence[PlannedRun], stored: StoredRuns) -> None:
    """Each run reads its plugins and its data anew, and so may have met other ones than were planned."""
    for run in runs:
        description = run_folder.read_description(run.folder)
        differences = stored.find_differences(description, run.config) if description else []
        if differences:
            raise RunError(
                f"the run in {run.folder} has {format_differences(differences)} than this command began"
                " with, so its runs cannot be compared. The same command repeats those that are out of date."
            )
