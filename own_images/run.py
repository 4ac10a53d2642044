"""A run that can extend another, cross-validate, and name the labels that look wrong."""

from typing import Any

import numpy as np

from ..datasets.utils.tasks import ImageSet
from ..models.utils.rehearsal import RehearsalModel
from ..training.evaluation import Evaluator
from ..training.experiment import Run
from .cross_validation import CrossValidation
from .named_images import NamedImages
from .refit import Refit
from .suspects import report_suspects


class OwnImagesRun(Run):
    def make_evaluator(self) -> Evaluator:
        if CrossValidation.suits(self.model, self.tasks):
            return CrossValidation(self.model, self.tasks)
        return super().make_evaluator()

    def more_learnt_images(self) -> ImageSet | None:
        """Of an earlier run's classes, an extension has only the images in its buffer."""
        model = self.model
        if not (isinstance(model, RehearsalModel) and model.problem.first_task):
            return None
        labels = model.buffer.labels[: len(model.buffer)].cpu().numpy()
        return ImageSet(model.buffer.images.cpu().numpy(), np.arange(len(labels)), labels)

    def finish(self) -> dict[str, Any]:
        if isinstance(self.model, Refit) and len(self.tasks.source.labels):
            self.model.current_task = self.position.task - 1
            report_suspects(self.model, NamedImages.of(self.tasks.source), self.calibration, self.folder)
        return super().finish()
