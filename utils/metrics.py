"""The summary figures of an accuracy matrix, whose row t holds tasks 1..t after task t."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

Matrix = Sequence[Sequence[float]]


def forgetting(matrix: Matrix) -> float | None:
    """Mean drop of each earlier task from its best accuracy before the last task. It can be negative."""
    *earlier, final = matrix
    if not earlier:
        return None
    return fmean(max(row[task] for row in earlier[task:]) - final[task] for task in range(len(earlier)))


def backward_transfer(matrix: Matrix) -> float | None:
    """Mean change of each earlier task since the moment it was learnt."""
    *earlier, final = matrix
    if not earlier:
        return None
    return fmean(final[task] - row[task] for task, row in enumerate(earlier))


def learning_accuracy(matrix: Matrix) -> float | None:
    """Mean accuracy on each task at the moment it was learnt. Joint training has no such moments."""
    if len(matrix) < len(matrix[-1]):
        return None
    return fmean(row[task] for task, row in enumerate(matrix))


def over_all_images(matrix: Matrix, sizes: Sequence[int]) -> dict[str, float]:
    """Top-1 accuracy, in which each image counts alike: at the end, and its mean over the tasks' ends."""
    rows = [
        sum(value * size for value, size in zip(row, sizes, strict=False)) / sum(sizes[: len(row)])
        for row in matrix
    ]
    return {"top1": rows[-1], "average_incremental_accuracy": fmean(rows)}


def summarise(matrix: Matrix) -> dict[str, Any]:
    """A run that has learnt every image has no rows, and so no figures."""
    if not matrix:
        return dict.fromkeys(("accuracy", "forgetting", "backward_transfer", "learning_accuracy")) | {
            "matrix": []
        }
    return {
        "accuracy": fmean(matrix[-1]),
        "forgetting": forgetting(matrix),
        "backward_transfer": backward_transfer(matrix),
        "learning_accuracy": learning_accuracy(matrix),
        "matrix": [list(row) for row in matrix],
    }


def summarise_blurry(matrix: Matrix, top1: Sequence[float]) -> dict[str, Any]:
    """The figures of Bang et al. (2021). Each row has every task, and `top1` has a value for each row."""
    *earlier, final = matrix
    drops = [max(row[task] for row in earlier) - final[task] for task in range(len(earlier))]
    return {
        "accuracy": top1[-1],
        "forgetting": fmean(drops) if drops else None,
        "backward_transfer": backward_transfer(matrix),
        "average_incremental_accuracy": fmean(top1),
        "matrix": [list(row) for row in matrix],
    }


def undefined_figures(matrix: Matrix, n_classes: int) -> list[str]:
    """The keys of a result that would say nothing about a run with this matrix and number of classes."""
    names = ["top5"] if n_classes <= 5 else []
    if len(matrix) == 1:  # one task, or all at once
        names += ["average_incremental_accuracy", "newest_task_share", "worst_accuracy"]
    if len(matrix) == 1 and len(matrix[0]) > 1:
        names += ["anytime_accuracy"]
    return names
