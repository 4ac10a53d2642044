"""The figures of one section. Each function returns None where it has nothing to show."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...utils.system.style import COLOURS, legend_below, line_style, panels, write_in_cell
from .comparison import rows_of
from .groups import Group, Section, describe, mean_and_deviation
from .pairing import Pairing

_GAINS = ("over the base method, with every change", "from the HSIC terms alone", "from their true labels")
_MOST_LINES = 20
_MOST_PANELS = 24
_MOST_NUMBERED_TASKS = 5
_LEGEND_WIDTH = 48


def _wrapped(text: str, width: int = 34) -> str:
    return textwrap.fill(text, width, max_lines=4, break_on_hyphens=False)


def _legend_beside(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    axes.legend(
        handles,
        [_wrapped(label, _LEGEND_WIDTH) for label in labels],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=8,
    )


def _legend_height(labels: Iterable[str]) -> float:
    """In inches, with room for the titles."""
    entries = (0.06 + 0.14 * len(_wrapped(label, _LEGEND_WIDTH).splitlines()) for label in labels)
    return max(3.0, 0.8 + sum(entries))


def _say_if_cut(figure: Figure, n_wanted: int) -> None:
    if n_wanted > _MOST_PANELS:
        figure.supylabel(f"the first {_MOST_PANELS} of {n_wanted} panels", size=9)


def groups_by_buffer(groups: Sequence[Group]) -> Iterator[tuple[int, list[Group]]]:
    """Methods without a buffer go with every buffer size."""
    for size in sorted({group.buffer_size for group in groups if group.buffer_size}) or [0]:
        yield size, [group for group in groups if group.buffer_size in (size, None)]


def draw_curves(axes: Axes, section: Section, groups: Sequence[Group], labels: Sequence[str]) -> None:
    """The accuracy on the tasks so far. Bands: one standard deviation."""
    for index, (group, label) in enumerate(zip(groups, labels, strict=True)):
        by_run = [run.curve() for run in group.runs]
        tasks = [n for n in by_run[0] if all(n in curve for curve in by_run)]
        curves = np.array([[curve[n] for n in tasks] for curve in by_run])
        style = line_style(index, lw=1.1, fillstyle="none")
        mean = curves.mean(0)
        axes.plot(tasks, mean, label=label, **style)
        if len(curves) > 1:
            spread = curves.std(0, ddof=1)
            axes.fill_between(tasks, mean - spread, mean + spread, color=style["color"], alpha=0.1, lw=0)
    axes.set(xlabel="tasks learnt", ylabel=f"{section.scenario} accuracy (%)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def accuracy_by_task(section: Section) -> Figure:
    """A panel for each buffer size, or several where it has very many lines."""
    shown = [
        (size, groups[start : start + _MOST_LINES])
        for size, groups in groups_by_buffer(section.measured)
        for start in range(0, len(groups), _MOST_LINES)
    ]
    n_wanted, shown = len(shown), shown[:_MOST_PANELS]
    labels = [[group.label(["buffer_size"]) for group in groups] for _, groups in shown]
    figure, all_axes = panels(len(shown), 1, 8, max(map(_legend_height, labels)), sharey=True)
    for axes, (size, groups), own in zip(all_axes, shown, labels, strict=True):
        draw_curves(axes, section, groups, own)
        axes.set_title(f"buffer {size}" if size else "")
        _legend_beside(axes)
    _say_if_cut(figure, n_wanted)
    return figure


def accuracy_by(section: Section, name: str) -> Figure | None:
    """One line for the groups that differ in this setting alone. Bars: one standard deviation."""
    series: dict[str, list[Group]] = {}
    for group in section.groups:
        # An unset value has no place on the axis.
        if group.settings.get(name, "none") != "none" and group.metric(section.metric):
            series.setdefault(group.name if group.tuned_trials else group.label([name]), []).append(group)
    if name != "buffer_size":
        series = {label: groups for label, groups in series.items() if len(groups) > 1}
    values = {group.settings[name] for groups in series.values() for group in groups}
    if len(values) < 2:
        return None
    try:
        ticks = sorted(values, key=float)
    except ValueError:
        ticks = sorted(values, key=lambda text: (text.count(","), text))
    entries = list(series.items())
    starts = range(0, len(entries), _MOST_LINES)[:_MOST_PANELS]
    chunks = [entries[start : start + _MOST_LINES] for start in starts]
    height = max(_legend_height(label for label, _ in chunk) for chunk in chunks)
    figure, all_axes = panels(len(chunks), 1, 8, height, sharey=True)
    for axes, chunk in zip(all_axes, chunks, strict=True):
        _lines_against(axes, dict(chunk), name, ticks, section.metric)
        axes.set_ylabel(f"{section.metric_title} (%)")
    return figure


def _lines_against(
    axes: Axes, series: dict[str, list[Group]], name: str, ticks: Sequence[str], metric: str
) -> None:
    for index, (label, groups) in enumerate(series.items()):
        groups = sorted(groups, key=lambda group: ticks.index(group.settings[name]))
        points = [mean_and_deviation(group.metric(metric)) for group in groups]
        # Side by side, so that the bars do not hide each other.
        shift = 0.15 * ((index + 0.5) / len(series) - 0.5)
        places = [ticks.index(group.settings[name]) + shift for group in groups]
        means = [mean or 0 for mean, _ in points]
        spreads = [spread or 0 for _, spread in points]
        axes.errorbar(places, means, spreads, label=label, capsize=2, **line_style(index))
    axes.set_xticks(range(len(ticks)), [_wrapped(tick, 12) for tick in ticks])
    axes.set(xlabel=name.replace("_", " "), xlim=(-0.5, len(ticks) - 0.5))
    _legend_beside(axes)


def _label_beside(group: Group, reference: Group | None, pairing: Pairing) -> str:
    """Against a reference, only the settings that differ from it."""
    if reference is None:
        return group.label()
    differing = {
        name: ours
        for name, (_, ours) in pairing.disagreements(group, reference).items()
        if name in group.settings
    }
    return ", ".join([group.name, *describe(differing), *group.divergence()])


def gains(section: Section) -> Figure | None:
    """Over the section's reference if it has one, and otherwise over each row's base and control."""
    rows, pairing = [], Pairing(section)
    for row in rows_of(section):
        if section.reference:
            found = {f"over {_wrapped(section.reference.label(), 80)}": row.over_reference}
        else:
            over_base = None if row.control_is_base else row.over_base
            found = dict(zip(_GAINS, (over_base, row.over_control, row.over_placebo), strict=True))
        shown = [(kind, name, gain) for kind, (name, gain) in enumerate(found.items()) if gain]
        if shown:
            rows.append((_label_beside(row.group, section.reference, pairing), shown))
    if not rows:
        return None
    figure, (axes,) = panels(1, 1, 8, 1.1 + 0.45 * len(rows))
    handles = {}
    for place, (_, shown) in enumerate(rows):
        for index, (kind, name, gain) in enumerate(shown):
            style = line_style(kind, linestyle="none")
            height = place + 0.3 * (index - (len(shown) - 1) / 2)
            handles[name] = axes.errorbar(gain.mean, height, xerr=gain.margin, capsize=3, **style)
    axes.axvline(0, color=COLOURS[-1], lw=1, zorder=0)
    axes.set_yticks(range(len(rows)), [_wrapped(label, 52) for label, _ in rows])
    axes.set(
        xlabel=f"paired gain in {section.metric_title} (points), 95% interval",
        ylim=(len(rows) - 0.5, -0.5),
    )
    legend_below(figure, handles, 2)
    return figure


def accuracy_matrices(section: Section) -> Figure | None:
    with_matrices = [group for group in section.measured if all(run.class_il["matrix"] for run in group.runs)]
    groups = with_matrices[:_MOST_PANELS]
    if not groups:
        return None
    figure, all_axes = panels(len(groups), 4, 2.7, 2.8)
    for axes, group in zip(all_axes, groups, strict=True):
        n_tasks = max(len(run.class_il["matrix"][-1]) for run in group.runs)
        matrices = np.full((len(group.runs), n_tasks, n_tasks), np.nan)
        for matrix, run in zip(matrices, group.runs, strict=True):
            for row in run.class_il["matrix"]:
                matrix[len(row) - 1, : len(row)] = row
        mean = matrices.mean(0)
        image = axes.imshow(
            mean, cmap="cividis", vmin=0, vmax=100, extent=(0.5, n_tasks + 0.5, n_tasks + 0.5, 0.5)
        )
        if n_tasks <= _MOST_NUMBERED_TASKS:
            for after, task in np.argwhere(~np.isnan(mean)).tolist():
                write_in_cell(axes, task + 1, after + 1, f"{mean[after, task]:.0f}", mean[after, task])
        axes.set(title=_wrapped(group.label()), xlabel="tested on task", ylabel="after task")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True))
    _say_if_cut(figure, len(with_matrices))
    figure.colorbar(
        image, ax=all_axes, label=f"{section.scenario} accuracy (%)", shrink=min(1, 4 / len(groups) + 0.1)
    )
    return figure


def loss_terms(section: Section) -> Figure | None:
    logs = []
    for group in section.groups:
        of_runs = [run.losses() for run in group.runs]
        if any(of_runs):
            logs.append((group, [log for log in of_runs if log]))
    n_logs = len(logs)
    logs = logs[:_MOST_PANELS]
    if not logs:
        return None
    names = list(dict.fromkeys(name for _, own in logs for epoch in own[0] for name in epoch["terms"]))
    figure, all_axes = panels(len(logs), 3, 3.6, 2.6)
    handles = {}
    for axes, (group, own) in zip(all_axes, logs, strict=True):
        for index, name in enumerate(names):
            curve = _mean_curve(own, name)
            if not np.isnan(curve).all():
                style = line_style(index, markersize=3, markevery=max(1, len(curve) // 10))
                (handles[name],) = axes.plot(np.arange(1, len(curve) + 1), curve, lw=1.2, **style)
        axes.set(title=_wrapped(group.label(), 44), xlabel="epoch, over all tasks", ylabel="weighted term")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _say_if_cut(figure, n_logs)
    legend_below(figure, handles, 2 + 2 * len(logs))
    return figure


def _mean_curve(logs: Sequence[Sequence[dict]], name: str) -> np.ndarray:
    length = min(map(len, logs))
    return np.array([[epoch["terms"].get(name, np.nan) for epoch in log[:length]] for log in logs]).mean(0)
