"""A run's figures, as lines for the terminal."""

from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any

from ..config.general import Evaluation
from ..models.utils.continual_model import ContinualModel
from .plan import task_spans
from .storage.position import Position
from .storage.run_folder import main_figures, own_task_ends

CROSS_VALIDATION = "cross-validation"
_TITLES = {
    "all_classes": "all classes",
    "class_il": "Class-IL",
    "seen_classes": "seen classes",
    "task_il": "Task-IL",
    "domain_il": "Domain-IL",
}


def task_summary(model: ContinualModel, position: Position) -> str:
    """The mean accuracies of the evaluation that has just been made."""
    rows = {"Class-IL": position.class_il[-1], "Task-IL": position.task_il[-1]}
    if len(model.problem.own_tasks) == 1:
        rows = {"accuracy": position.class_il[-1]}
    elif model.problem.domains:
        rows = {"Domain-IL": position.class_il[-1]}
    on_all_classes = position.matrices.get(model.config.of(Evaluation).classifier, {}).get(
        "top1_of_all_classes"
    )
    if on_all_classes:
        rows = {"all classes": on_all_classes[-1], **rows}
    figures = "  ".join(f"{name} {fmean(row):.2f}%" for name, row in rows.items())
    return f"after task {position.task + 1}/{len(task_spans(model))}: {figures}"


def result_summary(result: Mapping[str, Any]) -> Iterator[str]:
    data = result["data"]
    scored_on, n_images = data["evaluated_on"], data.get("n_evaluation")
    if scored_on == "nothing":
        return
    accuracy, is_left_out = main_figures(result)["accuracy"], scored_on == CROSS_VALIDATION
    if len(own_task_ends(data)) > 1:
        yield from _table_of_figures(result, corner="left out, %" if is_left_out else f"{scored_on} set, %")
    elif is_left_out:
        yield f"Accuracy: {accuracy:.2f}%, by cross-validation over {n_images:,} images."
    else:
        yield f"Accuracy: {accuracy:.2f}% on {n_images:,} {scored_on} images."
    if is_left_out:
        return
    if "classifiers" in result:
        each = (f"{name} {main_figures(own)['accuracy']:.2f}" for name, own in result["classifiers"].items())
        yield f"By classifier: {', '.join(each)}"
    if data.get("first_task"):
        yield "These figures cover this run's data alone. The evaluate command scores the earlier data."


def _table_of_figures(result: Mapping[str, Any], corner: str) -> Iterator[str]:
    kinds = [kind for kind in _TITLES if kind in result]
    if "seen_classes" in kinds and _seen_classes_say_nothing_new(result):
        kinds.remove("seen_classes")
    yield f"{corner:<18}{'accuracy':>9}{'forgetting':>12}{'backward transfer':>19}"
    for kind in kinds:
        accuracy, forgetting, transfer = (
            "-" if result[kind][name] is None else f"{result[kind][name]:.2f}"
            for name in ("accuracy", "forgetting", "backward_transfer")
        )
        yield f"{_TITLES[kind]:<18}{accuracy:>9}{forgetting:>12}{transfer:>19}"
    if "top1" in result:
        mean = result.get("average_incremental_accuracy")
        rest = "" if mean is None else f" Its mean after each task: {mean:.2f}."
        yield f"Top-1 over all images: {result['top1']:.2f}.{rest}"


def _seen_classes_say_nothing_new(result: Mapping[str, Any]) -> bool:
    return "domain_il" in result or result["seen_classes"]["matrix"] == result["class_il"]["matrix"]
