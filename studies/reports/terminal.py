"""A report's tables within a terminal's width: the accuracy and the gains, and what else has room."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence

from .groups import Section
from .tables import aligned, cells, legend, one_line

_OF_THE_ROW = ("model", "buffer", "settings")
_GAP = "  "
_NARROWEST_TEXT = 12


def fitted(sections: Sequence[Section], notes: Sequence[str], width: int) -> str:
    blocks = [[textwrap.fill(one_line(own.title), width), *_tables(cells(own), width)] for own in sections]
    remarks = [f"{legend(sections)} report.md has every column.", *notes]
    blocks.append([textwrap.fill(one_line(text), width) for text in remarks])
    return "\n\n".join(map("\n".join, blocks))


def _tables(table: list[list[str]], width: int) -> Iterator[str]:
    """Gains that have no room go into a further table, which names the rows again."""
    columns = {name: [one_line(cell) for cell in column] for name, *column in zip(*table, strict=True)}
    widths = {name: max(3, *map(len, [name, *column])) for name, column in columns.items()}
    naming = [name for name in _OF_THE_ROW if name in columns]
    figures = [name for name in columns if name not in naming]
    n_counts = sum(name in ("n", "diverged") for name in figures)
    needed = list(dict.fromkeys([*figures[: n_counts + 1], *(name for name in figures if "gain" in name)]))
    for name in columns:
        widths[name] = min(widths[name], max(_NARROWEST_TEXT, width // (4 if name == "settings" else 3)))

    def fits(names: Sequence[str]) -> bool:
        return sum(widths[name] + len(_GAP) for name in names) - len(_GAP) <= width

    parts = [list(naming)]
    for name in needed:
        if not fits([*parts[-1], name]) and parts[-1] != naming:
            parts.append(list(naming))
        parts[-1].append(name)
    for name in figures:
        if name not in needed and fits([*parts[-1], name]):
            parts[-1].append(name)
    for number, names in enumerate(parts):
        rows = [names, *map(list, zip(*(columns[name] for name in names), strict=True))]
        rows = [row for row in rows if any(row[len(naming) :])]
        lines = [line for row in rows[1:] for line in _wrapped(row, [widths[name] for name in names])]
        yield from [""] * bool(number)
        yield from (_GAP.join(line).rstrip() for line in aligned([names, *lines]))


def _wrapped(row: Sequence[str], widths: Sequence[int]) -> Iterator[list[str]]:
    parts = (
        textwrap.wrap(cell, width, break_on_hyphens=False) for cell, width in zip(row, widths, strict=True)
    )
    return map(list, itertools.zip_longest(*parts, fillvalue=""))
