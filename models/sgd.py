"""Plain fine-tuning, task after task: the paper's Sequential."""

from torch import Tensor

from ..config.recipe import StreamMask
from .utils.continual_model import ContinualModel
from .utils.masking import Smoothing, cross_entropy, masked_to_task
from .utils.step import Step


class Sgd(ContinualModel):
    NAME = "sgd"
    SETTINGS = [StreamMask, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        return Step({"ce": cross_entropy(self, masked_to_task(self, stream.logits), labels)}, stream)
