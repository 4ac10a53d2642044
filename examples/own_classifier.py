"""A classifier: python main.py --plugin examples/own_classifier.py --model er --classifier task_means"""

import math

import torch
from torch import Tensor

from dualhsic import Batch, Classifier, ContinualModel, ImageSet, register_classifier


@register_classifier
class TaskMeans(Classifier):
    """The nearest class mean, as it was measured at the end of that class's task."""

    NAME = "task_means"

    def __init__(self, model: ContinualModel) -> None:
        super().__init__(model)
        n_classes, width = model.problem.n_classes, model.probe().features[-1].shape[1]
        self.register_buffer("sums", torch.zeros(n_classes, width))
        self.register_buffer("counts", torch.zeros(n_classes))

    def fit(self, model: ContinualModel, data: ImageSet) -> None:
        for images, labels in data.batches(128):
            members = torch.eye(len(self.counts), device=model.device)[labels].T
            self.sums += members @ Batch(model, images).pooled
            self.counts += members.sum(1)

    def scores(self, model: ContinualModel, batch: Batch) -> Tensor:
        means = self.sums / self.counts.clamp(min=1)[:, None]
        distances = (batch.pooled[:, None] - means).square().sum(2)
        return -distances.masked_fill(self.counts == 0, math.inf)
