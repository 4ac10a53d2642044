"""Turned images as classes of their own (Lee et al., 2020; Zhu et al., 2021), in a form that fits any method.

The cross-entropy over pairs of class and turn is the sum of two: one over the classes, whose logit pools
those of their turns, and one over the turns of the true class. A method computes the first as it always does.
"""

import copy
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...backbone.base import Backbone
from ...config.config import Config
from ...datasets.utils.tasks import Problem
from .continual_model import ContinualModel
from .step import ForwardPass, Step

_N_TURNS = 4


def _turns(n_images: int, device: torch.device) -> Tensor:
    """0, 1, 0, 2, 0, 3 and again. Batches are shuffled, so no draw is needed."""
    rows = torch.arange(n_images, device=device)
    return rows % 2 * (1 + rows // 2 % 3)


def turned(inputs: Tensor) -> Tensor:
    result = inputs.clone()
    for turn in range(1, _N_TURNS):
        rows = slice(2 * turn - 1, None, 6)
        result[rows] = inputs[rows].rot90(turn, (2, 3))
    return result


class TurnClassifier(nn.Module):
    """A copy of the last layer for each turn."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.turns = nn.ModuleList(copy.deepcopy(layer) for _ in range(_N_TURNS))

    def _by_turn(self, features: Tensor) -> Tensor:
        return torch.stack([layer(features) for layer in self.turns], 1).float()

    def forward(self, features: Tensor) -> Tensor:
        return self._by_turn(features).logsumexp(1)

    def turn_loss(self, stream: ForwardPass) -> Tensor:
        """For a pass of a `turned` batch."""
        labels = stream.labels[:, None, None].expand(-1, _N_TURNS, 1)
        logits = self._by_turn(stream.features[-1]).gather(2, labels)[:, :, 0]
        return F.cross_entropy(logits, _turns(len(logits), logits.device))


class Rotations(ContinualModel):
    """The add-on behind `--rotations`."""

    TRACEABLE = True
    CAPTURABLE = True

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        net.classifier = TurnClassifier(net.get_submodule("classifier"))
        super().__init__(net, config, problem)

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(turned(inputs), labels)
        with self.precision.autocast():
            step.terms["turn_ce"] = cast(TurnClassifier, self.net.classifier).turn_loss(step.stream)
        return step
