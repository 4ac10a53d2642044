"""The figures that a report can lead with."""

from typing import NamedTuple


class Metric(NamedTuple):
    title: str
    """With {} for Class-IL or Domain-IL."""
    is_higher_better: bool = True


OF_THE_MATRIX = ("accuracy", "forgetting", "learning_accuracy")
"""The metrics that follow from the Class-IL matrix."""
METRICS = {
    "accuracy": Metric("{} accuracy"),
    "top1": Metric("top-1 accuracy"),
    "top5": Metric("top-5 accuracy"),
    "task_il": Metric("Task-IL accuracy"),
    "forgetting": Metric("forgetting", is_higher_better=False),
    "learning_accuracy": Metric("learning accuracy"),
    "average_incremental_accuracy": Metric("average incremental accuracy"),
    "calibration_error": Metric("calibration error", is_higher_better=False),
    "newest_task_share": Metric("share of predictions for the newest task", is_higher_better=False),
    "anytime_accuracy": Metric("anytime accuracy"),
    "worst_accuracy": Metric("worst-case accuracy"),
}
