"""Searching each method's settings on validation data, with the same number of trials for all."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...config.config import Config
from ...config.hsic import variant_of
from ...config.setting import show
from ...training.building.registry import Method, method_of
from ...training.building.resolve import resolve
from ...training.storage import checkpoint, run_files, run_folder
from ...utils.errors import RunError, UserError
from ...utils.system.console import say
from ...utils.system.files import check_format, write_json
from . import grid
from .runner import Runner, failures
from .search_space import (
    Range,
    Space,
    describe_space,
    is_within,
    n_combinations,
    nearest_allowed,
    proposals,
    space_of,
    without_repeats,
)
from .stored_runs import StoredRuns

FORMAT = 1
STATE = "trials.json"
_FIRST_ROUND, _LATER_ROUNDS = 8, 4
"""Trials that are proposed together. They are fixed, so that --jobs cannot change the search."""


@dataclass
class Search:
    """The search for one method's settings on one benchmark."""

    given: Mapping[str, Any]
    """The flags that all its runs share."""
    config: Config
    space: Space
    asked: Space
    """The part of `space` that flags have given."""
    trials: list[dict[str, Any]] = field(default_factory=list)
    """For each trial, its values of the searched settings."""
    runs: list[grid.PlannedRun] = field(default_factory=list)

    @property
    def is_control(self) -> bool:
        return variant_of(self.config.values) == "control"

    @property
    def defaults(self) -> dict[str, Any]:
        return {name: self.config.values[name] for name in self.space}

    @property
    def first_trial(self) -> dict[str, Any]:
        """The defaults, or where flags have ruled one out, the nearest value that they allow."""
        moved = {name: nearest_allowed(own, self.config.values[name]) for name, own in self.asked.items()}
        return self.defaults | moved

    def n_trials(self, wanted: int) -> int:
        """How many trials it gets: `wanted`, or fewer if the listed values run out."""
        is_default_apart = not all(is_within(self.space[name], v) for name, v in self.first_trial.items())
        return int(min(wanted, n_combinations(self.space) + is_default_apart))

    @property
    def name(self) -> str:
        name = "_".join([self.config.values["model"], *self.config.values["addons"]])
        return f"{name}_control" if self.is_control else name

    def repeats(self, base: "Search") -> bool:
        """Whether this is a control that would make the very runs of its base method."""
        method, other = method_of(self.config.parts.model), method_of(base.config.parts.model)
        plain = Method(method.base, tuple(addon for addon in method.addons if addon != "dualhsic"))
        differing = {name for name, v in base.config.identity().items() if self.config.values.get(name) != v}
        return self.is_control and other == plain and differing <= {"model", "addons"}

    def scores(self) -> list[float]:
        """Top-1 accuracy on the validation images. A diverged trial has 0."""
        return [
            run_folder.read_json(r.folder / run_files.RESULT)["top1"] if r.finished else 0.0
            for r in self.runs
        ]

    @property
    def winner(self) -> int:
        """The number of the best trial, from 0."""
        # A stored search may hold a trial that the flags rule out.
        candidates = [
            number
            for number, values in enumerate(self.trials)
            if self.runs[number].finished
            and all(is_within(own, values[name]) for name, own in self.asked.items())
        ]
        if not candidates:
            raise RunError(
                f"every trial of {self.name} has diverged. Give it lower ranges, as --lr 0.0001:0.01."
            )
        return max(candidates, key=self.scores().__getitem__)


def plan_searches(
    axes: Mapping[str, Sequence[Any]], asked: Space, stop_after: int | None, out: Path
) -> list[Search]:
    """`axes` are the fixed flags, of which some may have several values. A twin's control is searched too."""
    searches = []
    for run in grid.plan(StoredRuns(out, axes, reads_data=False), with_controls=True):
        idle = _idle_in_every_trial(run, asked, stop_after)
        space = space_of(run.config, {*run.given, *idle}, asked)
        given, backbone_lr = dict(run.given), run.config.values["backbone_lr"]
        if backbone_lr and not {"lr", "backbone_lr"} & asked.keys():
            given["backbone_lr"] = backbone_lr  # or a trial's --lr would replace this default
        searches.append(Search(given, run.config, space, {n: asked[n] for n in asked if n in space}))
    for name in asked:
        if not any(name in search.config.values for search in searches):
            raise UserError(f"none of these methods takes --{name}. Drop the flag.")
        if not any(name in search.space for search in searches):
            cure = "raise --search_tasks" if stop_after else "change those that switch it off"
            raise UserError(f"--{name} would have no effect in any trial. Drop the flag, or {cure}.")
    return [search for search in searches if not any(map(search.repeats, searches))]


def _idle_in_every_trial(run: grid.PlannedRun, asked: Space, stop_after: int | None) -> set[str]:
    """One searched setting may switch another on, so the ends of the ranges are tried, alone and together."""
    fixed = {**run.given, "stop_after": stop_after} if stop_after else dict(run.given)
    ends = {
        name: [own.low, own.high] if isinstance(own, Range) else own
        for name, own in asked.items()
        if name in run.config.values and name not in run.given
    }
    trials = [{name: value} for name, values in ends.items() for value in values]
    trials.append({name: values[-1] for name, values in ends.items()})
    idle = set(resolve(fixed).idle)
    for values in trials:
        with contextlib.suppress(UserError):  # the search itself reports such a value
            idle &= resolve(fixed | values).idle.keys()
    return idle


def planned_run(given: Mapping[str, Any], stored: StoredRuns) -> grid.PlannedRun:
    config = resolve(given)
    return grid.PlannedRun(stored.assign_directory(config), given, config)


class Tuner:
    """Proposals are saved before they run, so the same command goes on without repeating a trial."""

    def __init__(
        self,
        searches: Sequence[Search],
        axes: Mapping[str, Sequence[Any]],
        trial_flags: Mapping[str, Any],
        out: Path,
    ) -> None:
        self.searches, self.axes, self.trial_flags, self.out = searches, axes, trial_flags, out
        self._stored = StoredRuns(out, axes)
        self._saved: dict[str, list[dict[str, Any]]] = {}
        path = out / STATE
        if path.exists():
            try:
                state = json.loads(path.read_bytes())
                check_format(path, state, FORMAT)
                self._saved = dict(state["searches"])
            except (ValueError, KeyError, TypeError) as error:
                raise UserError(f"cannot read {path}: {error}") from error

    def _run_of(self, search: Search, values: Mapping[str, Any]) -> grid.PlannedRun:
        return planned_run({**search.given, **values, **self.trial_flags}, self._stored)

    def _key(self, search: Search) -> str:
        """A search goes on only with the same method, data, code and ranges."""
        ranges = ", ".join(f"{name} {text}" for name, text in describe_space(search.space).items())
        return f"{self._run_of(search, {}).folder.name}: {ranges}"

    def run(self, n_trials: int, runner: Runner) -> None:
        keys = [self._key(search) for search in self.searches]
        for stop in [*range(_FIRST_ROUND, n_trials, _LATER_ROUNDS), n_trials]:
            for search, key in zip(self.searches, keys, strict=True):
                self._propose(search, self._saved.setdefault(key, []), stop)
            if stop <= _FIRST_ROUND:
                grid.check([run for search in self.searches for run in search.runs[:2]])
            self._stored.store_matches()
            self.out.mkdir(parents=True, exist_ok=True)
            write_json(self.out / STATE, {"format": FORMAT, "searches": self._saved})
            runs = list({run.folder: run for search in self.searches for run in search.runs}.values())
            to_do = [run for run in runs if not run.finished and not run.diverged]
            if to_do:
                say(f"Searching, up to trial {stop} of {n_trials}.")
                runner.execute(to_do, self.out)
            grid.require_planned_identity(runs, self._stored)
            failed = failures([run for run in runs if not run.diverged])
            if failed:
                raise RunError("\n".join(["the search has stopped. The same command tries again.", *failed]))
            if "savecheck" not in self.axes:
                for run in runs:  # only the figures of a trial matter
                    (run.folder / checkpoint.NAME).unlink(missing_ok=True)

    def _propose(self, search: Search, saved: list[dict[str, Any]], stop: int) -> None:
        settings, history = search.config.settings, list(zip(search.trials, search.scores(), strict=True))
        if not saved:
            saved.append(search.first_trial)
        if len(saved) < search.n_trials(stop):
            proposed = proposals(search.space, settings, history, stop - len(saved), seed=len(saved))
            tried = [{name: settings[name].parse(value) for name, value in own.items()} for own in saved]
            saved += without_repeats(search.space, tried, proposed)
        for values in saved[len(search.trials) : stop]:
            search.trials.append({name: settings[name].parse(value) for name, value in values.items()})
            search.runs.append(self._run_of(search, search.trials[-1]))


def chosen_flags(search: Search, n_trials: int) -> dict[str, Any]:
    """The flags of the winner's final runs."""
    tuning = {"tuned_trials": n_trials, "tuned_settings": tuple(search.space)}
    return {**search.given, **search.trials[search.winner], **tuning}


def settings_file(search: Search, n_trials: int) -> str:
    """The winner's settings as YAML, for --config. A file cannot name a plugin."""
    import yaml

    values = {"model": search.config.values["model"], **chosen_flags(search, n_trials)}
    plain = {
        name: list(v) if isinstance(v, tuple) else show(v) if v is None else v for name, v in values.items()
    }
    for name in ("plugin", "accept_code_changes"):
        plain.pop(name, None)
    return yaml.safe_dump(plain, sort_keys=False, allow_unicode=True)
