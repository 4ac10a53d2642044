"""The values that a search may give to each setting."""

import itertools
import math
import warnings
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...config.config import Config
from ...config.setting import Setting, show
from ...utils.errors import UserError

_EDGE = 0.05
"""A value is at a range's edge if it is within this share of its length, on the range's own scale."""


@dataclass(frozen=True)
class Range:
    """A wide range of positive numbers is searched on a logarithmic scale."""

    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high / self.low >= 10

    def edge_at(self, value: float) -> str:
        """The edge that the value lies at: "lower", "upper", or nothing."""
        low, high, own = (
            math.log(x) if self.is_logarithmic else x for x in (self.low, self.high, value or self.low)
        )
        share = (own - low) / (high - low)
        if share <= _EDGE:
            return "lower"
        return "upper" if share >= 1 - _EDGE else ""

    def __str__(self) -> str:
        return f"{self.low:g}:{self.high:g}"


Space = Mapping[str, Range | Sequence[Any]]
"""For each searched setting, a range or the values to choose among."""


def parse_range(entry: Setting, word: str) -> Range:
    low, high = (entry.parse(part) for part in word.split(":", 1))
    if low is None or high is None or not low < high:
        raise UserError(f"{entry.flag} {word} is no range. Write it as LOW:HIGH.")
    return Range(low, high)


def space_of(config: Config, fixed: Container[str], asked: Space) -> Space:
    """What the settings declare, unless a flag says otherwise. A declared range includes the default."""
    space: dict[str, Range | Sequence[Any]] = {}
    for name, entry in config.settings.items():
        default = config.values[name]
        if name in fixed:
            continue
        if name in asked:
            space[name] = asked[name]
        elif entry.search and entry.kind in (int, float) and not entry.choices:
            ends = [*map(entry.parse, entry.search), *filter(None, [default])]
            space[name] = Range(min(ends), max(ends))
        elif entry.search:
            space[name] = list(map(entry.parse, entry.search))
    return space


def nearest_allowed(allowed: Range | Sequence[Any], value: Any) -> Any:
    if is_within(allowed, value):
        return value
    if isinstance(allowed, Range):
        return allowed.low if value is None or value < allowed.low else allowed.high
    if all(isinstance(own, int | float) for own in (value, *allowed)):
        return min(allowed, key=lambda own: abs(own - value))
    return allowed[0]


def n_combinations(space: Space) -> float:
    """Infinite if a setting has a range."""
    return math.prod(math.inf if isinstance(own, Range) else len(own) for own in space.values())


def describe_space(space: Space) -> dict[str, str]:
    return {
        name: str(own) if isinstance(own, Range) else " ".join(map(show, own)) for name, own in space.items()
    }


def proposals(
    space: Space,
    settings: Mapping[str, Setting],
    history: Sequence[tuple[Mapping[str, Any], float]],
    count: int,
    seed: int,
) -> list[dict[str, Any]]:
    """Ask Optuna for `count` trials. `history` has the earlier values and scores, if there are any."""
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    distributions: dict[str, Any] = {}
    for name, own in space.items():
        if not isinstance(own, Range):
            distributions[name] = CategoricalDistribution(list(map(show, own)))
        elif settings[name].kind is int:
            distributions[name] = IntDistribution(int(own.low), int(own.high), log=own.is_logarithmic)
        else:
            distributions[name] = FloatDistribution(own.low, own.high, log=own.is_logarithmic)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        # The last two are spelt out, since Optuna 4 has other defaults for them than Optuna 5.
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=2, seed=seed, multivariate=True, constant_liar=True
        )
    study = optuna.create_study(direction="maximize", sampler=sampler)
    for values, score in history:
        allowed = {name: value for name, value in values.items() if is_within(space[name], value)}
        known = {name: v if isinstance(space[name], Range) else show(v) for name, v in allowed.items()}
        own_distributions = {name: distributions[name] for name in known}
        study.add_trial(optuna.trial.create_trial(params=known, distributions=own_distributions, value=score))
    asked = [study.ask(distributions).params for _ in range(count)]
    return [
        {name: _rounded(settings[name].parse(v), space[name]) for name, v in own.items()} for own in asked
    ]


def without_repeats(
    space: Space, tried: Sequence[Mapping[str, Any]], proposed: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """`proposed`, changed so that each listed value is tried before any comes again.

    Where all values are listed, no combination comes twice either, and the result ends when none is left.
    """
    accepted: list[dict[str, Any]] = []
    for proposal in proposed:
        earlier, values = [*tried, *accepted], dict(proposal)
        for name, allowed in space.items():
            if not isinstance(allowed, Range):
                untried = [own for own in allowed if all(trial[name] != own for trial in earlier)]
                if untried and values[name] not in untried:
                    values[name] = untried[0]
        if values in earlier and n_combinations(space) < math.inf:
            lists: Any = space.values()
            combinations = (dict(zip(space, own, strict=True)) for own in itertools.product(*lists))
            fresh = next((own for own in combinations if own not in earlier), None)
            if fresh is None:
                break
            values = fresh
        accepted.append(values)
    return accepted


def is_within(allowed: Range | Sequence[Any], value: Any) -> bool:
    if isinstance(allowed, Range):
        return value is not None and allowed.low <= value <= allowed.high
    return value in allowed


def _rounded(value: Any, allowed: Range | Sequence[Any]) -> Any:
    """Round a proposal to a number that a paper can print."""
    if not isinstance(allowed, Range) or not isinstance(value, float):
        return value
    digits = 3 if allowed.high - allowed.low > abs(value) / 10 else 6
    return min(max(float(f"{value:.{digits}g}"), allowed.low), allowed.high)
