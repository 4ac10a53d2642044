"""A group is the runs that differ in seed and class order alone. A section is the groups of one problem."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean, stdev
from typing import Any

import numpy as np

from ...config.hsic import variant_of
from ...config.setting import METHOD, declared_in, show
from ...training.building.declarations import all_groups
from ...training.building.registry import Method
from ...training.building.resolve import resolve
from ...utils.errors import UserError, some
from .metrics import METRICS, OF_THE_MATRIX
from .reading import shaping_settings
from .record import Record


def values_in_older_runs() -> dict[str, str]:
    """The value that each setting has in a run that was stored before the setting existed."""
    return {name: show(entry.in_older_runs) for name, entry in declared_in(all_groups()).items()}


def defaults_of(settings: Mapping[str, str], preset: str | None, **flags: str) -> dict[str, str] | None:
    """What the same method, dataset and buffer size get with only these flags. None for unknown ones."""
    given = {
        name: settings[name] for name in ("model", "addons", "dataset", "buffer_size") if name in settings
    }
    with contextlib.suppress(UserError):
        return shaping_settings(resolve({**given, **flags, "preset": preset}).values)
    return None


@dataclass(eq=False)
class Group:
    """The runs of one row of a table."""

    settings: Mapping[str, str]
    runs: list[Record] = field(default_factory=list)
    """The runs that have finished."""
    diverged: list[Record] = field(default_factory=list)
    defaults: Mapping[str, str] | None = None
    """What its method gets under its preset without flags. None if that is unknown."""
    departures: Mapping[str, str] = field(default_factory=dict)
    """The flags that one would have to pass to get its settings from those."""
    searched: frozenset[str] = frozenset()
    """The settings that `tune` has chosen for it."""
    distinction: dict[str, str] = field(default_factory=dict)
    """The settings that tell it from the rest of its section."""

    @property
    def first(self) -> Record:
        return (self.runs or self.diverged)[0]

    @property
    def model(self) -> str:
        return self.settings["model"]

    @property
    def method(self) -> Method:
        return self.first.method or Method(self.model)

    def declared(self, what: str) -> Mapping[str, str]:
        """The "titles" or the "bases" that a plugin's classes give, by those classes' names."""
        return (self.first.result.get("method") or {}).get(what, {})

    @property
    def preset(self) -> str | None:
        return self.first.result.get("config", {}).get("preset")

    @property
    def buffer_size(self) -> int | None:
        size = self.settings.get("buffer_size", "")
        is_fixed = self.settings.get("buffer_per_class", "none") == "none"
        return int(size) if size.isdecimal() and is_fixed else None

    @property
    def validation(self) -> float:
        """The percentage held out. 0 for figures from the test set."""
        return float(self.first.result.get("config", {}).get("validation", 0))

    @property
    def tuned_trials(self) -> int:
        """The number of trials of the search that chose its settings. 0 if there was none."""
        runs = (*self.runs, *self.diverged)
        return min(run.result.get("config", {}).get("tuned_trials", 0) for run in runs)

    @property
    def variant(self) -> str:
        """Of a DualHSIC model: "control", "placebo", or nothing."""
        return variant_of(self.settings) if "dualhsic" in self.method.addons else ""

    @property
    def is_control(self) -> bool:
        return self.variant == "control"

    @property
    def name(self) -> str:
        name = " + ".join([self.model, *filter(None, self.settings.get("addons", "").split(","))])
        return f"{name} ({self.variant})" if self.variant else name

    def shapes(self, name: str) -> str:
        return self.first.shapes.get(name, METHOD)

    def label(self, without: Iterable[str] = ()) -> str:
        """Its name, with the settings that tell it apart, except those in `without`."""
        parts = {"buffer_size": self.buffer_size, **self.distinction}
        kept = {name: value for name, value in parts.items() if value and name not in without}
        return ", ".join([self.name, *describe(kept), *self.divergence()])

    def divergence(self) -> list[str]:
        """A remark on the runs that have diverged, if any have."""
        n_runs = len(self.runs) + len(self.diverged)
        return [f"{len(self.diverged)} of {n_runs} diverged"] if self.diverged else []

    def values(self, figure: str, kind: str = "class_il") -> list[float]:
        """A figure of the accuracy matrix, for each run. Empty unless every run has it."""
        found = [(getattr(run, kind) or {}).get(figure) for run in self.runs]
        return [] if None in found else [value for value in found if value is not None]

    def metric(self, name: str) -> list[float]:
        """One of `METRICS`, for each run."""
        if name == "task_il":
            return self.values("accuracy", name)
        return self.values(name) if name in OF_THE_MATRIX else self.recorded(name)

    def recorded(self, *keys: str) -> list[float]:
        """A figure of result.json, by its keys. Empty unless every run has it."""
        found: list[Any] = [run.result for run in self.runs]
        for key in keys:
            found = [(part or {}).get(key) for part in found]
        return [] if None in found else found


@dataclass
class Section:
    """The groups of one table."""

    dataset: str
    data: str
    initial_weights: str
    groups: list[Group]
    shared: dict[str, str] = field(default_factory=dict)
    """What all groups have that is not the default, or that another section of the dataset lacks."""
    reference: Group | None = None
    """The group that every other is compared with, if the user chose one."""
    has_all_gains: bool = False
    """Whether its table also gives the changes in Task-IL accuracy and in forgetting."""
    chosen_metric: str | None = None

    @property
    def measured(self) -> list[Group]:
        """The groups of which some run has finished."""
        return [group for group in self.groups if group.runs]

    @cached_property
    def accuracy_metric(self) -> str:
        """The figure that stands for the accuracy. Where tasks differ in size, papers give top-1."""
        ends = self.groups[0].first.result.get("data", {}).get("task_ends", ())
        is_uneven = len(set(np.diff([0, *ends]))) > 1 and self.scenario == "Class-IL"
        return "top1" if is_uneven and all(group.recorded("top1") for group in self.measured) else "accuracy"

    @property
    def metric(self) -> str:
        """The figure that the gains are measured in."""
        return self.chosen_metric or self.accuracy_metric

    @property
    def metric_title(self) -> str:
        return METRICS[self.metric].title.format(self.scenario)

    @property
    def scenario(self) -> str:
        return "Domain-IL" if self.groups[0].first.is_domain_il else "Class-IL"

    @property
    def is_jpeg_copy(self) -> bool:
        """Whether the runs read JPEG files of a dataset that was published without compression."""
        runs = (run for group in self.groups for run in group.runs)
        return "cifar" in self.dataset and any(run.result.get("data", {}).get("has_jpeg") for run in runs)

    @property
    def title(self) -> str:
        origin = "run in Mammoth" if self.data == "Mammoth" else f"data {self.data[:8]}"
        parts = [self.dataset, *describe(self.shared), origin]
        if self.is_jpeg_copy:
            parts.append("JPEG-compressed")
        if self.initial_weights:
            parts.append(f"pre-trained weights {self.initial_weights[:8]}")
        return ", ".join(parts)


def describe(settings: Mapping[str, Any]) -> list[str]:
    return [f"{'buffer' if name == 'buffer_size' else name} {v}" for name, v in settings.items()]


def mean_and_deviation(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The mean and the sample standard deviation, each None if there are too few values."""
    return fmean(values) if values else None, stdev(values) if len(values) > 1 else None


def mixed_circumstances(runs: Sequence[Record]) -> str:
    """Names the commits, processors or precisions in which the runs differ. Empty if there are none."""
    seen: dict[str, set[str]] = {}
    for run in runs:
        for kind, value in run.circumstances().items():
            seen.setdefault(kind, set()).add(value)
    return "; ".join(f"the {kind} {some(sorted(values))}" for kind, values in seen.items() if len(values) > 1)
