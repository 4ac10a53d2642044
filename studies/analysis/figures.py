"""The figures of `analyse`. Each has a row for every run that has its measure."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...utils.system.style import COLOURS, line_style, write_in_cell
from .gradient_shares import HSIC_TOGETHER

Entry = Mapping[str, Any]
"""A run's entry in analysis.json."""
_MOST_NUMBERED_CELLS = 10
_GREY = COLOURS[-1]


class Chart(NamedTuple):
    question: str
    explanation: str
    n_panels: int
    draw_row: Callable[[Sequence[Axes], Entry], None]


def _layer_names(entry: Entry) -> list[str]:
    return [*map(str, range(len(entry["layers"]) - 1)), "pooled"]


def _plot_by_layer(axes: Axes, entry: Entry, key: str, style: int, label: str | None = None) -> None:
    values = [layer[key] for layer in entry["layers"]]
    axes.plot(_layer_names(entry), values, label=label, **line_style(style, fillstyle="none", markersize=6))
    axes.set_xlabel("layer")


def _count_on_x(axes: Axes, label: str, values: Sequence[int]) -> None:
    axes.set(xlabel=label, xlim=(min(values) - 0.5, max(values) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _labels(row: Sequence[Axes], entry: Entry) -> None:
    measured = entry["dependence"]
    for axes, measure in zip(row, ("hsic", "cka"), strict=False):
        _plot_by_layer(axes, entry, f"{measure}_labels", 0, "true labels")
        _plot_by_layer(axes, entry, f"{measure}_shuffled_labels", 1, "shuffled labels")
    if measured["ceiling"]:
        row[0].axhline(measured["ceiling"], color=_GREY, lw=1, label="ceiling")
        row[0].set_ylim(0, 1.1 * measured["ceiling"])
    batches = f"batches of {measured['batch_size']} {measured['images']} images"
    row[0].set(ylabel=f"HSIC ({measured['estimator']})", title=batches)
    row[0].legend(fontsize=8)
    row[1].set(ylabel="CKA", ylim=(-0.1, 1), title="corrected for chance")
    _plot_by_layer(row[2], entry, "gradient_cosine", 2)
    row[2].set(ylabel="cosine", title="HSIC's gradient, true against shuffled")
    row[2].set_ylim(min(-0.1, row[2].get_ylim()[0]), 1)


def _gradients(row: Sequence[Axes], entry: Entry) -> None:
    by_task = entry["gradients_by_task"]
    tasks = [own["task"] for own in by_task]
    names = list(dict.fromkeys(name for own in by_task for name in own["shares"]))

    def table(key: str) -> np.ndarray:
        """A row for each term and a column for each task. None becomes NaN, which leaves a gap."""
        return np.array([[own[key].get(name) for own in by_task] for name in names], dtype=float)

    shares, cosines = 100 * table("shares"), table("cosines")
    share_label, cosine_label = "share of the gradient (%)", "cosine with the other terms"
    if len(tasks) == 1:
        _bars_of_terms(row[0], names, shares[:, 0], "{:.1f}")
        row[0].set(xlabel=f"{share_label} in task {tasks[0]}", xlim=(0, 1.15 * row[0].get_xlim()[1]))
        _bars_of_terms(row[1], names, cosines[:, 0], "{:+.2f}")
        row[1].set(xlabel=cosine_label, xlim=(-1.25, 1.25), yticks=[])
    else:
        _lines_of_terms(row[0], names, tasks, shares)
        row[0].set_yscale("symlog", linthresh=0.1)
        row[0].set(ylabel=share_label, ylim=(0, max(150, row[0].get_ylim()[1])))
        row[0].yaxis.set_major_formatter("{x:g}")
        _lines_of_terms(row[1], names, tasks, cosines)
        row[1].set(ylabel=cosine_label, ylim=(-1, 1))
        row[1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    if len(names) == 1:
        row[1].text(0.5, 0.5, "The loss has one term.", ha="center", transform=row[1].transAxes)


def _bars_of_terms(axes: Axes, names: Sequence[str], values: np.ndarray, form: str) -> None:
    bars = axes.barh(names, np.nan_to_num(values), color=COLOURS[0])
    axes.bar_label(bars, ["" if np.isnan(value) else form.format(value) for value in values], padding=3)
    axes.set_ylim(len(names) - 0.4, -0.6)


def _lines_of_terms(axes: Axes, names: Sequence[str], tasks: Sequence[int], values: np.ndarray) -> None:
    for index, (name, own) in enumerate(zip(names, values, strict=True)):
        style = line_style(index, color="black") if name == HSIC_TOGETHER else line_style(index)
        axes.plot(tasks, own, label=name, **style)
    _count_on_x(axes, "task", tasks)


def _probes(row: Sequence[Axes], entry: Entry) -> None:
    by_task = entry["accuracy_by_task"]
    tasks = [own["task"] for own in by_task]
    _plot_by_layer(row[0], entry, "probe_accuracy", 0, "probe")
    row[1].plot(tasks, [own["probe_accuracy"] for own in by_task], label="probe, pooled", **line_style(0))
    if entry["own_accuracy"] is not None:
        row[0].axhline(entry["own_accuracy"], label="the run's own", **line_style(1, marker=""))
        row[1].plot(tasks, [own["own_accuracy"] for own in by_task], label="the run's own", **line_style(1))
    _count_on_x(row[1], "images of task", tasks)
    for axes in row:
        axes.set(ylabel="accuracy (%)", ylim=(-3, 103))
        axes.legend(fontsize=8)


def _drift(row: Sequence[Axes], entry: Entry) -> None:
    first, last = entry["drift"][0]["task"], entry["drift"][-1]["after_task"]
    of_first = [own for own in entry["drift"] if own["task"] == first]
    at_end = [own for own in entry["drift"] if own["after_task"] == last]
    for axes, points, key in zip(row, (of_first, at_end), ("after_task", "task"), strict=True):
        tasks = [own[key] for own in points]
        for layer, name in enumerate(_layer_names(entry)):
            axes.plot(tasks, [own["cka"][layer] for own in points], label=name, **line_style(layer))
        _count_on_x(axes, "after task" if key == "after_task" else "images of task", tasks)
        axes.set(ylabel="CKA with the task's own end", ylim=(min(0, axes.get_ylim()[0]), 1.05))
    row[0].set_title(f"images of task {first}")
    row[1].set_title(f"after task {last}")
    row[1].legend(title="layer", loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)


def _last_layer(row: Sequence[Axes], entry: Entry) -> None:
    for axes, key, name in zip(row, ("weight_norms", "biases"), ("norm of the weights", "bias"), strict=True):
        values = entry["last_layer"][key]
        classes = np.arange(len(values))
        tasks = np.searchsorted(entry["task_ends"], classes, side="right")
        axes.bar(classes, values, width=0.9, color=[(COLOURS[0], COLOURS[5])[task % 2] for task in tasks])
        axes.set_ylabel(name)
        _count_on_x(axes, "class, in the order of learning", classes.tolist())


def _task_confusion(row: Sequence[Axes], entry: Entry) -> None:
    (axes,) = row
    n_tasks = len(entry["task_confusion"])
    matrix = np.array([own or [np.nan] * n_tasks for own in entry["task_confusion"]])
    edge = n_tasks + 0.5
    image = axes.imshow(matrix, cmap="cividis", vmin=0, vmax=100, extent=(0.5, edge, edge, 0.5))
    if n_tasks <= _MOST_NUMBERED_CELLS:
        for true, given in np.argwhere(~np.isnan(matrix)).tolist():
            write_in_cell(axes, given + 1, true + 1, f"{matrix[true, given]:.0f}", matrix[true, given])
    axes.set(xlabel="given a class of task", ylabel="images of task")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.colorbar(image, ax=axes, label="share of the row (%)")


CHARTS = {
    "labels": Chart(
        "What do the HSIC terms see?",
        "Each layer's dependence on the true labels and on shuffled ones, by the run's estimator and by CKA:"
        " a measure sees the labels only as far as its two lines part, and a cosine near 1 means that both"
        " labellings move the features alike.",
        3,
        _labels,
    ),
    "gradients": Chart(
        "What trains the network?",
        "The length of each loss term's gradient as a share of the whole gradient's, and its cosine with the"
        " sum of the other terms' gradients, which is negative where the term opposes them.",
        2,
        _gradients,
    ),
    "probes": Chart(
        "Is it forgotten, or only misread?",
        "The accuracy of a linear classifier that is fitted to each layer on training images of all tasks,"
        " beside the run's own: what such a probe gets right and the run does not is still in the features.",
        2,
        _probes,
    ),
    "drift": Chart(
        "Where do features drift?",
        "How alike a layer's features of a task's images are at the end of that task and later, from 1 for"
        " unchanged to 0 for unrelated.",
        2,
        _drift,
    ),
    "last_layer": Chart(
        "Is the last layer biased?",
        "The norm of each class's weights and its bias, with the tasks in alternating shades: classes that"
        " stand out win predictions that their features have not earned.",
        2,
        _last_layer,
    ),
    "task_confusion": Chart(
        "Which tasks do the predictions go to?",
        "The share of each task's images that the run gives a class of each task: a bright last column means"
        " that it favours the newest task.",
        1,
        _task_confusion,
    ),
}


def figures(entries: Sequence[Entry]) -> Iterator[tuple[str, Figure | None]]:
    """For each of `CHARTS`, its name and its figure, or None if no run has the measure."""
    for name, chart in CHARTS.items():
        shown = [entry for entry in entries if name not in entry["left_out"]]
        if not shown:
            yield name, None
            continue
        if chart.n_panels == 1:  # two runs fit side by side
            n_columns, run_width, run_height = min(2, len(shown)), 4.5, 3.5
        else:
            n_columns, run_width, run_height = 1, 9, 2.7
        n_rows = math.ceil(len(shown) / n_columns)
        figure = Figure(figsize=(run_width * n_columns, run_height * n_rows), layout="constrained")
        for part, entry in zip(figure.subfigures(n_rows, n_columns, squeeze=False).flat, shown, strict=False):
            part.suptitle(textwrap.fill(entry["title"], int(11 * run_width)), size=10, weight="bold")
            chart.draw_row(list(part.subplots(1, chart.n_panels, squeeze=False)[0]), entry)
        yield name, figure
