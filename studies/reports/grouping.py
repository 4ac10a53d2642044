"""Sorting runs into groups and sections, and finding the settings that tell those apart."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ...config.hsic import HSIC_WEIGHTS, Hsic
from ...config.setting import BUDGET, PROBLEM, declared, declared_in
from ...training.building.declarations import all_groups
from ...training.building.registry import BASE_METHODS
from ...utils.errors import some
from .groups import Group, Section, defaults_of, mixed_circumstances, values_in_older_runs
from .problem import UNSET, on_one_footing, problem_of, whenever_evaluated
from .record import ORDERS, Record

_NAMED_ELSEWHERE = ("model", "addons", "dataset", "data", "pretrained", "buffer_size")
_ALWAYS_NAMED = ("validation", "scored_by", "stop_after", "joint", "noise_rate", "blur")
_NAMED_BY_VARIANT = {"control": HSIC_WEIGHTS, "placebo": ("placebo",), "": ()}


def group_runs(records: Sequence[Record]) -> tuple[list[Section], list[str]]:
    """The sections of a report, and the notes that go below them."""
    records, notes = whenever_evaluated(records)
    records, more_notes = on_one_footing(records)
    notes += more_notes
    groups = _groups(records, notes)
    _compare_with_defaults(groups)
    by_problem: dict[Any, Section] = {}
    for group in sorted(groups, key=_order):
        orders = frozenset(run.repeat[1] for run in (*group.runs, *group.diverged))
        place = group.settings["dataset"], group.settings["data"], group.settings.get("pretrained", "")
        by_problem.setdefault((problem_of(group.first), orders), Section(*place, [])).groups.append(group)
    sections = list(by_problem.values())
    for section in sections:
        _tell_groups_apart(section)
    _tell_sections_apart(sections)
    for section in sections:
        notes += _notes(section)
    return sections, notes


def _groups(records: Sequence[Record], notes: list[str]) -> list[Group]:
    # A result whose classes are unknown could not be completed when it was read.
    older = values_in_older_runs()
    groups: dict[Any, Group] = {}
    earlier: dict[Any, Record] = {}
    for record in records:
        settings = frozenset(
            (name, value)
            for name, value in record.settings.items()
            if name not in ORDERS and (not record.result or older.get(name) != value)
        )
        key = settings, problem_of(record)
        group = groups.setdefault(key, Group(record.settings))
        twin = earlier.setdefault((key, record.repeat, record.has_diverged), record)
        if twin is record or record.seed is None:
            (group.diverged if record.has_diverged else group.runs).append(record)
        elif twin.class_il != record.class_il:
            notes.append(f"Left out: {record.path} repeats the seed of {twin.path}, with another result.")
    for group in groups.values():
        for name in group.settings.keys() & ORDERS:
            orders = sorted({run.settings.get(name) or "none" for run in (*group.runs, *group.diverged)})
            if len(orders) > 1:
                group.settings = {**group.settings, name: " ".join(orders)}
    return list(groups.values())


def _compare_with_defaults(groups: Sequence[Group]) -> None:
    """Fill in each group's `searched`, `defaults` and `departures`."""
    known, older = declared_in(all_groups()), values_in_older_runs()
    defaults_by_cell: dict[Any, dict[str, str] | None] = {}
    for group in (group for group in groups if group.first.result):
        if group.tuned_trials:
            with_ranges = (name for name in group.settings if name not in known or known[name].search)
            group.searched = frozenset(group.first.result["config"].get("tuned_settings") or with_ranges)
        cell = group.preset, *(group.settings.get(name) for name in _NAMED_ELSEWHERE)
        if cell not in defaults_by_cell:
            defaults_by_cell[cell] = defaults_of(group.settings, group.preset)
        group.defaults = defaults_by_cell[cell]
        if group.defaults is not None:
            # A classifier or a buffer policy may bring settings that the default one lacks.
            group.departures = _departures(group, {**older, **group.defaults})


def _departures(group: Group, defaults: dict[str, str]) -> dict[str, str]:
    if group.defaults and group.defaults.get("minibatch_size") == defaults["batch_size"]:
        defaults["minibatch_size"] = group.settings["batch_size"]
    hidden = (*_NAMED_ELSEWHERE, *_NAMED_BY_VARIANT[group.variant])
    flags = {"preset": group.preset} if group.preset else {}
    for name, value in group.settings.items():
        if name not in hidden and defaults.get(name) != value:
            flags[name] = value or "none"
    return flags


def _order(group: Group) -> tuple[Any, ...]:
    """The key that sorts the rows: by buffer size, then base method, then add-ons, then settings."""
    family = group.method.base
    rank = BASE_METHODS.index(family) if family in BASE_METHODS else len(BASE_METHODS)
    # Each control heads the runs that differ from it in the HSIC terms alone.
    protocol = [
        _natural(value) for name, value in sorted(group.settings.items()) if name not in declared(Hsic)
    ]
    terms = [_natural(group.settings.get(name, "")) for name in declared(Hsic)]
    start = (group.settings["dataset"], group.validation, "pretrained" in group.settings)
    method = (rank, family, group.method.addons, group.model)
    return *start, group.buffer_size or float("inf"), *method, protocol, not group.is_control, terms


def _natural(text: str) -> tuple[float, str]:
    """A key that sorts numbers by their value."""
    with contextlib.suppress(ValueError):
        return float(text), text
    return len(text), text


def _values_by_name(groups: Iterable[Group]) -> dict[str, set[str]]:
    values: dict[str, set[str]] = defaultdict(set)
    for group in groups:
        for name, value in group.settings.items():
            if name not in _NAMED_ELSEWHERE:
                values[name].add(value)
    return values


def _tell_groups_apart(section: Section) -> None:
    """Fill in each group's `distinction`: its flags, and any budget that is not the same for all."""
    values = _values_by_name(section.groups)
    has_mixed_tuning = len({group.tuned_trials for group in section.groups}) > 1
    by_name: dict[str, list[Group]] = defaultdict(list)
    for group in section.groups:
        by_name[group.name].append(group)
        group.distinction = dict(group.departures)
        for name, value in group.settings.items():
            is_unequal_budget = group.shapes(name) == BUDGET and len(values[name]) > 1
            if is_unequal_budget and value not in UNSET:
                group.distinction[name] = value
        if has_mixed_tuning and group.tuned_trials:
            group.distinction["tuned_trials"] = str(group.tuned_trials)
    _move_to_title(section, values)
    for peers in by_name.values():
        _tell_peers_apart(peers)


def _move_to_title(section: Section, values: Mapping[str, set[str]]) -> None:
    """A setting that all rows would name alike is named once."""
    named = {name: value for group in section.groups for name, value in group.distinction.items()}
    for name, value in named.items():
        is_of_the_problem = section.groups[0].shapes(name) == PROBLEM and len(values[name]) == 1
        # A row whose defaults are unknown names nothing, though it may have the same value.
        stated = (group.distinction if group.defaults else group.settings for group in section.groups)
        if is_of_the_problem or all(own.get(name) == value for own in stated):
            section.shared[name] = value
            for group in section.groups:
                group.distinction.pop(name, None)


def _tell_peers_apart(peers: Sequence[Group]) -> None:
    """Among the rows of one method, a row at the default says so where another has a different value."""
    values = _values_by_name(peers)
    named = [name for group in peers for name in group.distinction]
    if any(group.defaults is None for group in peers):
        named += values
    for name in dict.fromkeys(named):
        having = [group for group in peers if name in group.settings]
        is_unknown_to_some = len(having) < len(peers) and any(group.defaults is None for group in having)
        if len(values.get(name, ())) > 1 or is_unknown_to_some:
            for group in having:
                group.distinction.setdefault(name, group.settings[name] or "none")


def _tell_sections_apart(sections: Sequence[Section]) -> None:
    """Each section names its problem's settings that differ among the sections of its dataset."""
    siblings: dict[Any, list[Section]] = defaultdict(list)
    for section in sections:
        siblings[section.dataset, section.data == "Mammoth"].append(section)
    for own in siblings.values():
        facts = [_problem_settings(section) for section in own]
        for name in dict.fromkeys(name for stated in facts for name in stated):
            differs = len({stated.get(name) for stated in facts}) > 1
            for section, stated in zip(own, facts, strict=True):
                if name in stated and (differs or name in _ALWAYS_NAMED):
                    section.shared.setdefault(name, stated[name])


def _problem_settings(section: Section) -> dict[str, str]:
    """The settings of the section's problem that are set, and that all its groups spell alike."""
    first = section.groups[0]
    return {
        name: first.settings[name]
        for name, values in _values_by_name(section.groups).items()
        if first.shapes(name) == PROBLEM and values == {first.settings.get(name)} and not values & {*UNSET}
    }


def _notes(section: Section) -> Iterator[str]:
    """Remarks on missing seeds, diverged runs, and runs from different machines.

    A group lacks a seed only if a group that shares another with it has that seed. Groups without a seed in
    common are separate experiments, such as a confirmation on fresh seeds.
    """
    seeds = {group: _seeds([*group.runs, *group.diverged]) for group in section.groups}
    distinct = set(seeds.values())
    for group, own in seeds.items():
        row = f"{section.dataset}, {group.label()}"
        missing = frozenset().union(*(other for other in distinct if other & own)) - own
        if missing:
            yield f"Missing seeds: {row} lacks {some(sorted(missing, key=_natural))}."
        if group.diverged:
            failed = some(sorted(_seeds(group.diverged), key=_natural))
            yield f"Diverged: {row}, at the seeds {failed}. Its figures leave those out, and so flatter it."
        differing = mixed_circumstances(group.runs)
        if differing:
            yield f"Mixed runs: {row} averages over {differing}."


def _seeds(runs: Sequence[Record]) -> frozenset[str]:
    return frozenset(
        f"{run.seed} in the order {run.repeat[1]}" if run.repeat[1] else str(run.seed)
        for run in runs
        if run.seed is not None
    )
