"""From the accuracies that a run has measured to the figures of its result.json."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from ..config.general import Evaluation
from ..datasets.utils.tasks import Problem
from ..models.utils.continual_model import ContinualModel
from ..utils.metrics import Matrix, over_all_images, summarise, summarise_blurry, undefined_figures
from .plan import n_tasks_at_end
from .storage.position import Position


def matrix_figures(problem: Problem, class_il: Matrix, task_il: Matrix) -> dict[str, Any]:
    """Accuracy, forgetting and backward transfer. In Domain-IL the two matrices are one."""
    if problem.domains:
        return {"domain_il": summarise(class_il)}
    return {"class_il": summarise(class_il), "task_il": summarise(task_il)}


def final_figures(model: ContinualModel, position: Position, sizes: Sequence[int]) -> dict[str, Any]:
    """`sizes` says how many images each task was scored on."""
    problem = model.problem
    figures = matrix_figures(problem, position.class_il, position.task_il)
    if sizes:
        figures |= over_all_images(position.class_il, sizes)
        seen = position.matrices.get(model.config.of(Evaluation).classifier, {}).get("seen_classes", ())
        if len(seen) == len(position.class_il):  # a stored run may lack the early rows
            figures["seen_classes"] = summarise(seen) | over_all_images(seen, sizes)
    figures |= _blurry_figures(position, model.config.of(Evaluation).classifier)
    if "all_classes" in figures:
        figures["top1"] = figures["all_classes"]["accuracy"]
        figures["average_incremental_accuracy"] = figures["all_classes"]["average_incremental_accuracy"]
    figures |= position.details | anytime_figures(position.during_training)
    for name in undefined_figures(position.class_il, problem.n_seen(n_tasks_at_end(model))):
        figures.pop(name, None)
        figures.get("seen_classes", {}).pop(name, None)
    if len(position.matrices) > 1:
        figures["classifiers"] = {
            name: matrix_figures(problem, rows["class_il"], rows["task_il"]) | _blurry_figures(position, name)
            for name, rows in position.matrices.items()
        }
    return figures


def _blurry_figures(position: Position, classifier: str) -> dict[str, Any]:
    rows = position.matrices.get(classifier, {})
    if not rows.get("all_classes") or len(rows["all_classes"]) < len(position.class_il):
        return {}  # a stored run may lack the early rows
    top1 = [value for (value,) in rows["top1_of_all_classes"]]
    return {"all_classes": summarise_blurry(rows["all_classes"], top1)}


def anytime_figures(points: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The accuracy during training, as Soutif-Cormerais et al. (2023) summarise it.

    Each point has its `step`, and the `accuracies` on the tasks so far. The last is the run's end.
    The worst case takes each earlier task at its lowest since it ended, and the last one as it ends.
    """
    if not points:
        return {}
    rows = [point["accuracies"] for point in points]
    lowest = [
        min((row[task] for row in rows if len(row) > task + 1), default=final)
        for task, final in enumerate(rows[-1])
    ]
    return {
        "anytime_accuracy": fmean(map(fmean, rows)),
        "worst_accuracy": fmean(lowest),
        "during_training": list(points),
    }
