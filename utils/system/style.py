"""The look of all figures."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .files import atomic_write

# From the palettes that Okabe and Ito, and Paul Tol, made for readers with colour blindness.
_OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
COLOURS = (*_OKABE_ITO, "#882255", "#999933", "#999999")
MARKERS = "os^Dv<>PX*h"
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    dashes = ("-", "--", ":", "-.")[index % 4]
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": dashes,
        "markersize": 4,
        **changes,
    }


def panels(
    count: int, columns: int, width: float, height: float, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(5.5, columns * width), rows * height + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def legend_below(figure: Figure, handles: dict[str, Any], columns: int, **options: Any) -> None:
    place: Any = "outside lower center"
    figure.legend(handles.values(), handles.keys(), loc=place, ncols=min(columns, 10), **options)


def save(figure: Figure, stem: Path) -> Path:
    """As PDF and as PNG. Returns the PNG's path."""
    # Laid out once, where each `savefig` would do that anew and draw twice.
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
        figure.set_layout_engine(None)
    with atomic_write(Path(f"{stem}.pdf")) as file:
        figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    png = Path(f"{stem}.png")
    with atomic_write(png) as file:
        figure.savefig(file, format="png", dpi=130)
    return png


def write_in_cell(axes: Axes, x: float, y: float, text: str, percent: float) -> None:
    """On an image in the colours of cividis, which are dark below its middle."""
    axes.text(x, y, text, ha="center", va="center", color="black" if percent > 55 else "white", size=8)
