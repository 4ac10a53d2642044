"""Scoring the images that a model has learnt, each by a fit that left it out."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config.general import Data, Optimisation
from ..datasets.utils.tasks import Tasks
from ..models.utils.continual_model import ContinualModel
from ..training.evaluation import Evaluator
from ..training.storage.calibration import Calibration
from ..training.summary import CROSS_VALIDATION
from ..utils.errors import some
from ..utils.left_out import testable
from .answers import Answers
from .image_record import record_of
from .named_images import NamedImages
from .refit import Refit


def can_refit(model: ContinualModel) -> bool:
    """Whether the model's features are those that it would have without any one image."""
    return isinstance(model, Refit) and model.config.of(Optimisation).freeze == "all"


class CrossValidation(Evaluator):
    """In an extension, the images of the earlier runs are scored too, as part of its first task."""

    model: Refit

    @staticmethod
    def suits(model: ContinualModel, tasks: Tasks) -> bool:
        """Not under label noise, where the kept features have the wrong labels."""
        return can_refit(model) and not len(tasks.evaluation) and not model.config.of(Data).noise_rate

    def description(self) -> dict[str, Any]:
        if not self.sizes:
            return super().description()
        return {"evaluated_on": CROSS_VALIDATION, "n_evaluation": sum(self.sizes)}

    def cautions(self) -> Iterator[str]:
        yield from super().cautions()
        problem = self.model.problem
        learnt, is_testable = record_of(problem).testable()
        names = some(problem.class_names[label] for label in np.unique(learnt.labels[~is_testable]))
        if names and self.sizes:
            yield (
                f"these classes have one image or group, so they are learnt but not in the accuracy: {names}."
            )

    def task_of_each_image(self) -> np.ndarray:
        learnt, is_testable = record_of(self.model.problem).testable()
        return learnt.tasks[is_testable].clip(min=self.model.problem.first_task)

    def outside(self, task: int) -> Tensor:
        outside, problem = super().outside(task), self.model.problem
        if task == problem.first_task:
            outside[: problem.task_ends[task]] = False
        return outside

    def scores(self, classifiers: Mapping[str, Any], task: int) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        model, rows = self.model, self.model.kept.rows
        is_in_task = rows.tasks.clip(min=model.problem.first_task) == task
        chosen = testable(rows.labels, model.units()) & is_in_task
        scores = {
            name: own.left_out_scores(model)[chosen].to(model.device) for name, own in classifiers.items()
        }
        yield scores, torch.from_numpy(rows.labels[chosen]).to(model.device)


def left_out_answers(model: Any, classifier: str, calibration: Calibration, data: NamedImages) -> Answers:
    """For each image of `data` that the model keeps, once, unless it is all there is of its class."""
    kept, n_classes = model.kept.rows, model.problem.n_seen(model.current_task + 1)
    first_row_of: dict[int, int] = {}
    for row, digest in enumerate(data.digests.tolist()):
        first_row_of.setdefault(digest, row)
    rows = np.array([first_row_of.get(digest, -1) for digest in kept.digests.tolist()])
    chosen = testable(kept.labels, model.units()) & (rows >= 0)
    scores = model.classifiers[classifier].left_out_scores(model)[chosen, :n_classes]
    probabilities = (calibration.scales.get(classifier, 1.0) * scores).softmax(1).numpy()
    return Answers(
        data, model.problem.class_names[:n_classes], rows[chosen], kept.labels[chosen], probabilities
    )
