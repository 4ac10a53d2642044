"""Finding the groups that a group is compared with. All are in its own section, and so solve its problem."""

from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from ...config.hsic import Hsic
from ...config.setting import PROBLEM, declared
from ...training.building.registry import Method
from .groups import Group, Section, values_in_older_runs
from .record import CODE_OF

_OF_HSIC = frozenset([*declared(Hsic), "hsic_layers"])


class Partners(NamedTuple):
    """The groups that one group's gains are measured against. Each is None if the report lacks it."""

    base: Group | None
    """It has no add-on. For a method without any, it is the one that the method names as its `BASE`."""
    control: Group | None
    """It differs in the HSIC terms alone."""
    placebo: Group | None
    """Its HSIC terms see shuffled labels."""
    without_each: dict[str, Group]
    """In a stack of add-ons: for each, the stack without it."""


class Pairing:
    def __init__(self, section: Section) -> None:
        self._older = values_in_older_runs()
        self._by_method: dict[Method, list[Group]] = defaultdict(list)
        self._defaults: dict[Any, Any] = defaultdict(dict)
        for group in section.groups:
            self._by_method[group.method].append(group)
            self._defaults[group.method, group.preset, group.buffer_size][group.model] = group.defaults
        self._indexes: dict[Any, dict[Any, dict[Any, list[Group]]]] = {}

    def partners(self, group: Group) -> Partners:
        control, without_each = self._control(group), {}
        if len(group.method.addons) > 1:
            for name in group.method.addons:
                partner = control if name == "dualhsic" else self._without(group, [name])
                if partner:
                    without_each[name] = partner
        return Partners(
            self._without(group, group.method.addons), control, self._placebo(group), without_each
        )

    def disagreements(self, group: Group, other: Group) -> dict[str, tuple[str, str]]:
        """For each setting in which the two differ, the value of `other` and then that of `group`.

        Only the settings of `other` count. It is the plainer method, and lacks those of the add-ons.
        """
        pairs = {name: (other.settings[name], self._value(group, name)) for name in _compared(other)}
        return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}

    def _value(self, group: Group, name: str) -> str:
        if name in group.settings:
            return group.settings[name]
        return self._older.get(name, "none") if group.first.result else "none"

    def _alike(self, group: Group, method: Method, free: Iterable[str] = ()) -> list[Group]:
        """The groups of `method` that disagree with `group` in the `free` settings at most.

        They are looked up, and not compared one by one, so that the time grows linearly with the rows.
        """
        key = method, frozenset(free)
        if key not in self._indexes:
            index = self._indexes[key] = {}
            for other in self._by_method[method]:
                names = tuple(name for name in _compared(other) if name not in key[1])
                values = tuple(other.settings[name] for name in names)
                index.setdefault(names, {}).setdefault(values, []).append(other)
        return [
            other
            for names, by_values in self._indexes[key].items()
            for other in by_values.get(tuple(self._value(group, name) for name in names), ())
            if other is not group
        ]

    def _at_own_defaults(self, group: Group, method: Method, searched: frozenset[str]) -> list[Group]:
        """The groups of `method` whose every difference from `group` has a harmless cause.

        Either both have their own method's default for that setting, or a search has chosen it for both.
        """
        differing = set()
        for defaults in self._defaults[method, group.preset, group.buffer_size].values():
            if defaults and group.defaults:
                differing |= {name for name in defaults if defaults[name] != group.defaults.get(name)}
        found = []
        for other in self._alike(group, method, differing | searched):
            unexplained = self.disagreements(group, other).keys() - _with_followers(searched & other.searched)
            moved = {*group.departures, *other.departures}
            if other.preset == group.preset and not unexplained & moved and unexplained <= differing:
                found.append(other)
        return found

    def _tuned_like(self, group: Group, method: Method) -> list[Group]:
        """The groups of `method` that had as many trials as `group`. Each has its own best settings."""
        if not group.tuned_trials:
            return []
        candidates = self._at_own_defaults(group, method, _with_followers(group.searched))
        return [other for other in candidates if other.tuned_trials == group.tuned_trials]

    def _without(self, group: Group, removed: Container[str]) -> Group | None:
        """The partner of `group` that lacks these add-ons.

        The first choice is one that was tuned alike. The next has the same settings, and the last has its own
        method's defaults.
        """
        method = _plainer(group, removed)
        if method == group.method:
            declared_base = group.declared("bases").get(method.base)
            if not declared_base:
                return None
            method = Method(declared_base)
        exact, at_defaults = self._alike(group, method), self._at_own_defaults(group, method, frozenset())
        # For DualHSIC the exact match is the control, which has a column of its own.
        choices = [at_defaults, exact] if "dualhsic" in removed else [exact, at_defaults]
        choices.insert(0, self._tuned_like(group, method))
        return next((found[0] for found in choices if len(found) == 1), None)

    def _control(self, group: Group) -> Group | None:
        """The same run with the HSIC weights at 0, or the base method where that is the same run."""
        if "dualhsic" not in group.method.addons or group.is_control:
            return None
        plain = _plainer(group, ["dualhsic"])
        # Mammoth's DER++ lacks the settings by which its twin differs from it.
        needed = {name for name in group.settings.keys() - _OF_HSIC if not name.startswith(CODE_OF)}

        def controls(free: frozenset[str]) -> list[Group]:
            own = [other for other in self._alike(group, group.method, free | _OF_HSIC) if other.is_control]
            return own + [
                other for other in self._alike(group, plain, free) if needed <= other.settings.keys()
            ]

        if group.tuned_trials:
            searched = _with_followers(group.searched)
            for other in controls(searched):
                differing = self.disagreements(group, other).keys() - _OF_HSIC
                if other.tuned_trials == group.tuned_trials and differing <= _with_followers(other.searched):
                    return other
        return min(controls(frozenset()), key=lambda other: other.is_control, default=None)

    def _placebo(self, group: Group) -> Group | None:
        if "dualhsic" not in group.method.addons or group.variant:
            return None
        return next((other for other in self._alike(group, group.method, ["placebo"]) if other.variant), None)


def _plainer(group: Group, removed: Container[str]) -> Method:
    return Method(group.method.base, tuple(name for name in group.method.addons if name not in removed))


def _compared(group: Group) -> list[str]:
    """The settings in which two groups of one problem can differ, besides the method."""
    return [
        name for name in group.settings if name not in ("model", "addons") and group.shapes(name) != PROBLEM
    ]


def _with_followers(searched: frozenset[str]) -> frozenset[str]:
    """`searched`, with the replay batch's size if that follows a searched --batch_size."""
    return searched | {"minibatch_size"} if "batch_size" in searched else searched
