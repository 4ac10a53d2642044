"""The nearest class mean of the buffer's pooled features, at unit length (Rebuffi et al., 2017)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...config.config import Config
from ...datasets.utils.tasks import ImageSet
from ...utils.left_out import rank_within
from ..utils.continual_model import ContinualModel
from ..utils.features import BATCH_SIZE, Batch
from ..utils.rehearsal import RehearsalModel
from .base import COSINE_SCALE, Classifier


class NearestMean(Classifier):
    NAME = "ncm"
    IS_FITTED = False

    @classmethod
    def why_not_on(cls, method: type[ContinualModel]) -> str:
        return "" if issubclass(method, RehearsalModel) else "it needs a buffer, and that model has none"

    @classmethod
    def comes_unasked(cls, config: Config) -> bool:
        return True

    def prepare(self, model: RehearsalModel) -> None:
        """Compute each class's mean from the buffer. A class without an image there is never predicted."""
        n_held = max(1, len(model.buffer))
        self._fit_means(model, model.buffer.images[:n_held], model.buffer.labels[:n_held])

    def prepare_within_task(self, model: RehearsalModel, data: ImageSet) -> None:
        """Compute the means before the task has ended.

        Some buffers take a task's images only at its end. For a class that such a buffer lacks, as many
        training images stand in as the buffer will keep of it.
        """
        stored = model.buffer.at(np.arange(len(model.buffer)))
        share = max(1, model.buffer.capacity // model.task_classes.stop)
        is_awaited = ~np.isin(data.labels, stored.labels.cpu().numpy()) & (rank_within(data.labels) < share)
        if model.buffer_policy.fills_each_step or not is_awaited.any():
            self.prepare(model)
            return
        awaited = data.where(is_awaited).on(model.device)
        images, labels = awaited.batch(np.arange(len(awaited)))
        self._fit_means(model, torch.cat([stored.images, images]), torch.cat([stored.labels, labels]))

    def _fit_means(self, model: RehearsalModel, images: Tensor, labels: Tensor) -> None:
        directions = torch.cat([F.normalize(Batch(model, part).pooled) for part in images.split(BATCH_SIZE)])
        classes = torch.arange(model.problem.n_classes, device=model.device)
        members = (labels == classes[:, None]).float()
        means = F.normalize(members @ directions)
        self._weights = COSINE_SCALE * means
        self._biases = torch.where(members.any(1), 0, -math.inf)

    def scores(self, model: RehearsalModel, batch: Batch) -> Tensor:
        return F.linear(F.normalize(batch.pooled), self._weights, self._biases)
