"""LiDER (Bonicelli et al., 2022): keep each layer's Lipschitz constant low around the replayed images."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...backbone.base import Backbone, BackboneOutput
from ...config.config import Config
from ...config.published import table
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from ...utils.errors import UserError
from ...utils.pooling import pooled
from ..utils.rehearsal import RehearsalModel
from ..utils.step import ForwardPass, Step

_WEIGHTS = "alpha_lip_lambda beta_lip_lambda"
_POWER_ITERATIONS = 10
_EPSILON = torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class Lider(Settings):
    TITLE = "add-on lider"
    NEEDS_OLD_IMAGES = True
    alpha_lip_lambda: float = setting(
        0.3, "weight of the term that lowers the Lipschitz estimates", minimum=0, search=(0.01, 1)
    )
    beta_lip_lambda: float = setting(
        0.5, "weight of the term that pulls them to their targets", minimum=0, search=(0.01, 1)
    )
    lider_learn_targets: bool = setting(False, "train the targets, as the paper says and its code does not")


def _unit_channels(maps: Tensor) -> Tensor:
    return maps / (torch.linalg.vector_norm(maps, dim=1, keepdim=True) + _EPSILON)


def transmitting_matrix(before: Tensor, after: Tensor) -> Tensor:
    """For each image, the mean over positions of (input channels)(output channels)ᵀ, both of unit length."""
    after = _unit_channels(pooled(after, 1, before.shape[1]))
    before = pooled(pooled(_unit_channels(before), 2, after.shape[2]), 3, after.shape[3])
    return before.flatten(2) @ after.flatten(2).mT / (after.shape[2] * after.shape[3])


def spectral_norm(matrices: Tensor, iterations: int = _POWER_ITERATIONS) -> Tensor:
    """By power iteration. The vector needs no gradient: at the optimum, the norm is stationary in it."""
    with torch.no_grad():
        left = torch.rand_like(matrices[:, :, :1])
        for _ in range(iterations):
            left = F.normalize(matrices @ (matrices.mT @ left), dim=1)
    return torch.linalg.vector_norm(matrices.mT @ left, dim=(1, 2))


def lipschitz_estimates(inputs: Tensor, output: BackboneOutput | ForwardPass) -> Tensor:
    """One row an image, one column a layer."""
    maps = [layer.float() for layer in (inputs, *_maps_of(output))]
    return torch.stack([spectral_norm(transmitting_matrix(*pair)) for pair in pairwise(maps)], 1)


def _maps_of(output: BackboneOutput | ForwardPass) -> Sequence[Tensor]:
    return [layer for layer in output.preactivations or output.features if layer.dim() == 4]


class LiDER(RehearsalModel):
    NAME = "lider"
    CAPTURABLE = True
    SETTINGS = [Lider]
    PUBLISHED_ON = {
        "derpp": table(f"alpha beta {_WEIGHTS}", seq_cifar100={500: (0.3, 0.3, 0.3, 0.5)}),
        "er_ace": table(f"lr {_WEIGHTS}", seq_cifar100={500: (0.1, 0.1, 0.3)}),
    }

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.lider = config.of(Lider)
        net.keep_preactivations = True
        n_layers = len(_maps_of(self.probe()))
        if not n_layers:
            raise UserError("LiDER needs a backbone with feature maps of shape (n, channels, height, width).")
        self.lipschitz_targets = nn.Parameter(torch.zeros(n_layers), self.lider.lider_learn_targets)

    @torch.no_grad()
    def begin_task(self, data: ImageSet) -> None:
        """The targets start at the initial network's estimates on the first task."""
        super().begin_task(data)
        if self.current_task > 0:
            return
        self.net.eval()
        estimates = []
        for positions in np.array_split(np.arange(len(data)), max(1, len(data) // self.minibatch_size)):
            inputs = self.transform.augment(data.batch(positions)[0], self.rng("lider"))
            estimates.append(lipschitz_estimates(inputs, self.run_net(inputs)))
        self.lipschitz_targets.copy_(torch.cat(estimates).mean(0))
        self.net.train()

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        needs_batch = not (self.buffer.is_empty() or self.makes_replay_pass)
        return super().sample_step(batch_size) | self.sample_batches("lider", int(needs_batch))

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if self.buffer.is_empty():
            return step
        if step.replay:
            estimates = lipschitz_estimates(step.replay.inputs, step.replay)
        else:  # LiDER acts as soon as the buffer holds anything, even before its base method replays
            replay_inputs, _ = self.draw("lider")
            estimates = lipschitz_estimates(replay_inputs, self.run_net(replay_inputs))
        step.terms["lip_lower"] = self.lider.alpha_lip_lambda * estimates.mean()
        step.terms["lip_target"] = (
            self.lider.beta_lip_lambda * (estimates - self.lipschitz_targets.relu()).abs().mean()
        )
        return step

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        return True
