"""An add-on against the same run without it, or any run against a chosen one, seed by seed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from scipy import stats

from ...utils.errors import UserError
from .groups import Group, Section, mixed_circumstances
from .pairing import Pairing, Partners

LEAST_PAIRS = 3
"""Two seeds can agree by chance, so fewer pairs get no interval and no test."""
_LEVEL = 0.05


@dataclass(frozen=True)
class Gain:
    """One group's lead over another, in points, over the seeds and class orders that both have."""

    mean: float
    margin: float | None
    """Half the width of the 95% t interval."""
    n: int
    p_value: float
    """Of the two-sided paired t test. 1 where there is no test."""

    def text(self, n_runs: int) -> str:
        """It gives the number of pairs where that is not `n_runs`."""
        parts = [f"{self.mean:+.2f}"]
        if self.margin is not None:
            parts.append(f"[{self.mean - self.margin:+.2f}, {self.mean + self.margin:+.2f}]")
        if self.n != n_runs:
            parts.append(f"(n = {self.n})")
        return " ".join(parts)


@cache
def _t_quantile(n_pairs: int) -> float:
    return float(stats.t.ppf(1 - _LEVEL / 2, n_pairs - 1))


def _by_repeat(group: Group, metric: str) -> dict[tuple[int | None, str], float]:
    """The figure of each run whose seed is known."""
    pairs = zip(group.runs, group.metric(metric), strict=False)
    return {run.repeat: value for run, value in pairs if run.seed is not None}


def paired_gain(group: Group, other: Group | None, metric: str = "accuracy") -> Gain | None:
    """None if the two have no seed in common."""
    if other is None:
        return None
    ours, theirs = _by_repeat(group, metric), _by_repeat(other, metric)
    gains = [value - theirs[repeat] for repeat, value in ours.items() if repeat in theirs]
    if not gains:
        return None
    mean, n = fmean(gains), len(gains)
    # The seeds that did not diverge are no random sample. Equal gains tell nothing of their spread.
    if n < LEAST_PAIRS or group.diverged or other.diverged or stdev(gains) < 1e-9:
        return Gain(mean, None, n, 1.0)
    error = stdev(gains) / math.sqrt(n)
    return Gain(mean, _t_quantile(n) * error, n, float(2 * stats.t.sf(abs(mean) / error, n - 1)))


def holm_survivors(p_values: Sequence[float], level: float = _LEVEL) -> list[int]:
    """The positions of the p-values that stay significant under Holm's correction.

    Of m values, the k-th smallest must be at most level / (m − k + 1), and so must all before it.
    """
    passed: list[int] = []
    for position in sorted(range(len(p_values)), key=p_values.__getitem__):
        if p_values[position] * (len(p_values) - len(passed)) > level:
            break
        passed.append(position)
    return sorted(passed)


def set_reference(sections: Sequence[Section], place: str) -> None:
    """Make the group of the run in `place` the reference of its section."""
    wanted = Path(place).resolve()
    found = [
        (section, group)
        for section in sections
        for group in section.groups
        if any(Path(run.path).resolve().is_relative_to(wanted) for run in group.runs)
    ]
    if not found:
        raise UserError(f"--against {place} is not among the runs in this report.")
    if len(found) > 1:
        raise UserError(f"--against {place} holds runs of {len(found)} rows. Name the folder of one run.")
    section, group = found[0]
    section.reference = group


@dataclass(frozen=True)
class Row:
    """A group, and its gains in the section's metric."""

    group: Group
    partners: Partners
    over_base: Gain | None
    over_control: Gain | None
    over_placebo: Gain | None
    over_reference: Gain | None
    from_each: dict[str, Gain]
    """In a stack of add-ons, each one's gain over the stack without it."""

    @property
    def control_is_base(self) -> bool:
        return self.partners.control is not None and self.partners.control is self.partners.base


def rows_of(section: Section) -> list[Row]:
    pairing, rows = Pairing(section), []
    for group in section.groups:
        partners = pairing.partners(group)
        reference = None if group is section.reference else section.reference
        others = partners.base, partners.control, partners.placebo, reference
        base, control, placebo, against = (paired_gain(group, other, section.metric) for other in others)
        each = {
            name: paired_gain(group, other, section.metric) for name, other in partners.without_each.items()
        }
        from_each = {name: gain for name, gain in each.items() if gain}
        rows.append(Row(group, partners, base, control, placebo, against, from_each))
    return rows


class Pair(NamedTuple):
    group: Group
    other: Group
    gain: Gain
    survives: bool
    """Whether it is significant after Holm's correction for all gains of its section."""


def pairs_of(section: Section) -> list[Pair]:
    """Each comparison that the table shows, once."""
    gains: dict[tuple[Group, Group], Gain] = {}
    for row in rows_of(section):
        found = [
            (row.partners.base, row.over_base),
            (row.partners.control, row.over_control),
            (row.partners.placebo, row.over_placebo),
            *((row.partners.without_each[name], gain) for name, gain in row.from_each.items()),
            (section.reference, row.over_reference),
        ]
        gains.update({(row.group, other): gain for other, gain in found if other and gain})
    tested = [pair for pair, gain in gains.items() if gain.margin is not None]
    survivors = {tested[n] for n in holm_survivors([gains[pair].p_value for pair in tested])}
    return [Pair(*pair, gain, pair in survivors) for pair, gain in gains.items()]


def holm_note(section: Section) -> list[str]:
    """Says which gains survive the correction. Among many, some intervals miss zero by chance."""
    pairs = [pair for pair in pairs_of(section) if pair.gain.n > 1]
    if not pairs:
        return []
    survivors = [pair for pair in pairs if pair.survives]
    note = f"Holm's correction at 5%: on {section.dataset}, {len(survivors)} of {len(pairs)} gains survive"
    if survivors:
        note += ": " + "; ".join(
            f"{pair.group.label()} over {pair.other.label()} ({pair.gain.mean:+.2f})" for pair in survivors
        )
    n_untested = sum(pair.gain.margin is None for pair in pairs)
    if n_untested:
        note += (
            f". {n_untested} could not be tested, which takes {LEAST_PAIRS} unequal pairs and no diverged run"
        )
    return [note + "."]


def pairing_notes(section: Section) -> list[str]:
    """Remarks on the gains that may have causes besides the add-on."""
    notes, pairing = list(_missing_controls(section)), Pairing(section)
    for group, other, _, _ in pairs_of(section):
        pair = f"{section.dataset}, {group.label()} is paired with {other.label()}"
        is_meant = other is section.reference or group.tuned_trials or "dualhsic" in group.method.addons
        differing = {} if is_meant else pairing.disagreements(group, other)
        if differing:
            listed = ", ".join(f"{name} {theirs} for {ours}" for name, (theirs, ours) in differing.items())
            notes.append(f"Other defaults: {pair}, which has {listed}.")
        theirs = {run.repeat: run for run in other.runs}
        mixed = (mixed_circumstances([run, theirs[run.repeat]]) for run in group.runs if run.repeat in theirs)
        first = next(filter(None, mixed), None)
        if first:
            notes.append(f"Mixed pairs: {pair} across {first}.")
    return notes


def _missing_controls(section: Section) -> Iterator[str]:
    for row in rows_of(section):
        is_twin = "dualhsic" in row.group.method.addons and not row.group.is_control
        if is_twin and row.over_base and not row.over_control:
            yield (
                f"No control: {section.dataset}, {row.group.label()} differs from its base in more than the"
                " HSIC terms. Run it with --lambda_x 0 --lambda_y 0 --lambda_ha 0 too."
            )
