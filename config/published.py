"""Defaults that depend on the method, the dataset and the buffer size."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Cells = Mapping[tuple[str, int], Mapping[str, Any]]
"""Published settings by dataset and buffer size."""


def nearest_cell(cells: Cells, dataset: str, buffer_size: int) -> tuple[str, int]:
    """The dataset's own cell of the closest buffer size, by ratio; CIFAR-100's where it has none."""
    return min(
        cells,
        key=lambda cell: (
            cell[0] != dataset,
            cell[0] != "seq-cifar100",
            ("mnist" in cell[0]) != ("mnist" in dataset),
            abs(math.log(cell[1] / buffer_size)),
        ),
    )


def table(names: str, **datasets: Mapping[int, Sequence[Any]]) -> dict[tuple[str, int], dict[str, Any]]:
    """Cells from rows of values: table("lr alpha", seq_mnist={200: (0.03, 0.2)})."""
    return {
        (dataset.replace("_", "-"), size): dict(zip(names.split(), values, strict=True))
        for dataset, rows in datasets.items()
        for size, values in rows.items()
    }
