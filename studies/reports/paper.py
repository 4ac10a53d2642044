"""Figures of a column's width, to put into a paper as they are."""

import math
import textwrap
from collections.abc import Iterator

from matplotlib.figure import Figure

from ...utils.system.style import legend_below
from .groups import Section
from .names import row_names
from .plots import draw_curves, groups_by_buffer

_COLUMN_INCHES = 3.3
_MOST_LINES = 40
"""The legend of more would not fit on a page."""


def figures(section: Section) -> Iterator[tuple[int, Figure]]:
    """For each buffer size, all methods on one axis. Markers and dashes tell them apart without colour."""
    names = {group: ", ".join([name, *group.divergence()]) for group, name in row_names(section).items()}
    for size, groups in groups_by_buffer(section.measured):
        if len(groups) > _MOST_LINES:
            continue
        longest = max(len(names[group]) for group in groups)
        labels = [textwrap.fill(names[group], 56) for group in groups]
        n_columns, n_lines = 1 if longest > 22 else 2, sum(label.count("\n") + 1 for label in labels)
        figure = Figure(
            figsize=(_COLUMN_INCHES, 2.4 + 0.15 * math.ceil(n_lines / n_columns)), layout="constrained"
        )
        axes = figure.subplots()
        draw_curves(axes, section, groups, labels)
        axes.tick_params(labelsize=8)
        handles = dict(zip(labels, axes.get_lines(), strict=True))
        legend_below(
            figure, handles, n_columns, fontsize=7, handlelength=3, columnspacing=0.8, handletextpad=0.4
        )
        yield size, figure
