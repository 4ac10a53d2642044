"""Which task a twin is in. We count them ourselves, since a fork's own `current_task` may stay 0 for ever."""

import inspect
from dataclasses import dataclass
from typing import Any

from .unfit import Unfit


@dataclass
class Tasks:
    n_ended: int = 0
    are_announced: bool = False
    """Whether the training loop has called `begin_task` or `end_task`."""
    classes_per_task: Any = None
    # These three are about the current task.
    has_observed: bool = False
    has_stepped: bool = False
    has_had_terms: bool = False

    def begin(self, dataset: Any) -> None:
        if self.has_observed:  # the loop does not call `end_task`
            self.end()
        self.are_announced = True
        self.classes_per_task = getattr(dataset, "N_CLASSES_PER_TASK", None)

    def end(self) -> None:
        self.n_ended += 1
        self.are_announced = True
        self.has_observed = self.has_stepped = self.has_had_terms = False

    def current(self, model: Any) -> int:
        """From 0. Mammoth's own counter is heeded too, since a user's loop may begin with a later task."""
        is_counted_by_mammoth = isinstance(inspect.getattr_static(model, "current_task", None), property)
        if self.are_announced:
            return max(self.n_ended, model.current_task) if is_counted_by_mammoth else self.n_ended
        if not is_counted_by_mammoth and not getattr(model, "current_task", 0):
            raise Unfit(
                "the training loop has not called begin_task, so nothing tells when the second task begins."
                " Have it call begin_task(dataset) and end_task(dataset) around each task"
            )
        return model.current_task

    def current_classes(self, model: Any) -> range:
        if getattr(model, "n_past_classes", -1) >= 0:
            return range(model.n_past_classes, model.n_seen_classes)
        if not isinstance(self.classes_per_task, int):
            raise Unfit(
                "its mask needs the dataset's N_CLASSES_PER_TASK, which is missing. Add --use_cl_mask 0"
            )
        return range(self.n_ended * self.classes_per_task, (self.n_ended + 1) * self.classes_per_task)
