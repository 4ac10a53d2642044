"""A uniform sample of all training images so far (Vitter, 1985)."""

from typing import Any

from torch import Tensor

from ..utils.step import Step
from .base import BufferPolicy


class Reservoir(BufferPolicy):
    NAME = "reservoir"

    def offer(self, model: Any, step: Step, images: Tensor) -> None:
        logits = step.stream.logits if model.STORES_LOGITS else None
        model.buffer.add_data(images, step.stream.labels, logits)
