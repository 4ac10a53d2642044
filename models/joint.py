"""Training on all tasks at once: the paper's Upper bound."""

from torch import Tensor

from .utils.continual_model import ContinualModel
from .utils.masking import Smoothing, cross_entropy
from .utils.step import Step


class Joint(ContinualModel):
    NAME = "joint"
    SETTINGS = [Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    JOINT = True

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        return Step({"ce": cross_entropy(self, stream.logits, labels)}, stream)
