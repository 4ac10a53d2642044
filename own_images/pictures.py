"""Pictures of one dataset or one model: a contact sheet, and a confusion matrix."""

import csv
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..datasets.reading.decoding import fit_array
from ..datasets.utils.tasks import ImageSet, Tasks
from ..utils.system.style import styled, write_in_cell
from ..utils.system.text import inert
from .answers import Answers

_CLASSES_A_SHEET = 25
_TRAINING_IMAGES, _TEST_IMAGES = 8, 4
_LARGEST_SIDE = 96
_MOST_NAMED, _MOST_NUMBERED = 120, 20


def _samples(images: ImageSet, label: int, count: int, side: int) -> list[np.ndarray]:
    """Evenly spaced, so that every domain has some. Blanks make up the number."""
    own = images.of_classes(range(label, label + 1))
    positions = np.linspace(0, len(own) - 1, min(count, len(own))).astype(int)
    tiles = [fit_array(pixels, side) for pixels in own.pixels(positions)]
    return tiles + [np.full((side, side, 3), 255, np.uint8)] * (count - len(tiles))


def contact_sheets(tasks: Tasks, folder: Path) -> list[Path]:
    """A row a class: its images as the network gets them, before augmentation."""
    names, side, paths = tasks.problem.class_names, min(_LARGEST_SIDE, tasks.problem.image_size), []
    gap = max(1, side // 16)
    for start in range(0, len(names), _CLASSES_A_SHEET):
        labels = range(start, min(start + _CLASSES_A_SHEET, len(names)))
        rows = [
            [
                *_samples(tasks.train, label, _TRAINING_IMAGES, side),
                np.full((side, side, 3), 255, np.uint8),
                *_samples(tasks.evaluation, label, _TEST_IMAGES, side),
            ]
            for label in labels
        ]
        framed = np.pad(np.array(rows), ((0, 0), (0, 0), (gap, gap), (gap, gap), (0, 0)), constant_values=255)
        with styled():
            figure = Figure(figsize=(10, 0.6 * len(labels) + 0.6), layout="constrained")
            axes, n_columns = figure.subplots(), len(rows[0])
            sheet = np.vstack([np.hstack(row) for row in framed])
            axes.imshow(sheet, interpolation="nearest", extent=(0, n_columns, len(labels), 0))
            axes.set_yticks(
                np.arange(len(labels)) + 0.5, [textwrap.fill(names[n], 28, max_lines=3) for n in labels]
            )
            axes.set_xticks([_TRAINING_IMAGES / 2, n_columns - _TEST_IMAGES / 2], ["training", "evaluation"])
            axes.tick_params(length=0, labeltop=True, labelbottom=False)
            axes.spines[:].set_visible(False)
            paths.append(folder / f"classes_{labels.start + 1}-{labels.stop}.png")
            figure.savefig(paths[-1], dpi=110)
    return paths


def write_confusion(answers: Answers, folder: Path) -> list[Path]:
    """A row for each class that the data has, and a column for each that the model has."""
    table, picture, predicted_names = folder / "confusion.csv", folder / "confusion.png", answers.class_names
    counts = np.zeros((len(predicted_names),) * 2, np.int64)
    np.add.at(counts, (answers.labels, answers.predicted), 1)
    true_names = [predicted_names[label] for label in np.unique(answers.labels)]
    counts = counts[counts.any(1)]
    with table.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["true class", *map(inert, predicted_names)])
        writer.writerows([inert(name), *row] for name, row in zip(true_names, counts.tolist(), strict=True))
    shares = 100 * counts / counts.sum(1, keepdims=True)
    with styled():
        height, width = (min(16, 2.5 + 0.4 * n) for n in counts.shape)
        figure = Figure(figsize=(width + 1.2, height), layout="constrained")
        axes = figure.subplots()
        image = axes.imshow(shares, cmap="cividis", vmin=0, vmax=100, interpolation="nearest")
        if counts.shape[1] <= _MOST_NAMED:
            for axis, names in ((axes.xaxis, predicted_names), (axes.yaxis, true_names)):
                axis.set_ticks(
                    range(len(names)), [name[:30] for name in names], size=9 if counts.shape[1] < 50 else 7
                )
            axes.tick_params("x", labelrotation=90)
        if counts.shape[1] <= _MOST_NUMBERED:
            for row, column in np.argwhere(counts).tolist():
                write_in_cell(axes, column, row, str(counts[row, column]), shares[row, column])
        axes.set(xlabel="predicted class", ylabel="true class")
        figure.colorbar(image, ax=axes, label="share of the true class (%)", shrink=0.8)
        figure.savefig(picture, dpi=130)
    return [table, picture]
