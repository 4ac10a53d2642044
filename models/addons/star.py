"""STAR (Eskandar et al., 2025): outputs on replay should survive the worst small change of the weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn import functional as F

from ...config.setting import Settings, setting
from ...utils import batch_norm
from ...utils.float_types import at_least_float32
from ..utils.rehearsal import RehearsalModel
from ..utils.step import Step

_NOISE = 1e-3
"""The divergence has no gradient at the weights themselves, so the ascent starts this far from them."""


@dataclass(frozen=True)
class Perturbation(Settings):
    TITLE = "add-on star"
    NEEDS_OLD_IMAGES = True
    p_lam: float = setting(
        0.01, "weight of the divergence under the changed weights", minimum=0, search=(0.001, 1)
    )
    p_gamma: float = setting(
        0.05, "length of the change, as a share of each layer's weights", above=0, search=(0.005, 0.1)
    )


def _scaled(direction: Tensor, length: Tensor) -> Tensor:
    return direction * (length / (direction.norm() + 1e-20))


class STAR(RehearsalModel):
    NAME = "star"
    CAPTURABLE = True
    SETTINGS = [Perturbation]
    PUBLISHED_ON = {
        base: {("seq-cifar10", 100): values}
        for base, values in {
            "er": {"lr": 0.1, "p_gamma": 0.01, "p_lam": 0.1},
            "er_ace": {"lr": 0.03, "p_gamma": 0.01, "p_lam": 0.1},
            "derpp": {"lr": 0.1, "alpha": 0.15, "beta": 0.15, "p_gamma": 0.05, "p_lam": 0.05},
            "xder_rpc": {"p_gamma": 0.001, "p_lam": 0.01, "constr_eta": 0.001},
        }.items()
    }

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        return super().sample_step(batch_size) | self.sample_batches("star", int(not self.buffer.is_empty()))

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if not self.buffer.is_empty():
            replayed, stored = self.draw("star")
            with batch_norm.counted(self.batch_norms, 0):
                divergence = self._worst_divergence(
                    replayed.contiguous(memory_format=self.precision.memory_format), stored.labels
                )
            step.terms["star"] = self.config.of(Perturbation).p_lam * divergence
        return step

    def _worst_divergence(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The ascent runs in float32: half precision would round its small start away."""
        weights = {name: weight for name, weight in self.net.named_parameters() if weight.dim() > 1}
        with torch.no_grad():
            before = self._log_probabilities(inputs, {})
            correct = (before.argmax(1) == labels).to(before.dtype)
            shares = correct * (correct.sum() > 1) / correct.sum().clamp(min=1)
            start = {name: w + _scaled(torch.randn_like(w), _NOISE * w.norm()) for name, w in weights.items()}

        def divergence(after: Tensor) -> Tensor:
            return F.kl_div(after, before, reduction="none", log_target=True).sum(1) @ shares

        leaves = [weight.requires_grad_() for weight in start.values()]
        gradients = torch.autograd.grad(
            divergence(self._log_probabilities(inputs, start)), leaves, materialize_grads=True
        )
        gamma = self.config.of(Perturbation).p_gamma
        changed = {
            name: weight + (start[name] - weight + _scaled(gradient, gamma * weight.norm())).detach()
            for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
        }
        with self.precision.autocast():
            after = self._log_probabilities(inputs, changed)
        return divergence(at_least_float32(after))

    def _log_probabilities(self, inputs: Tensor, weights: Mapping[str, Tensor]) -> Tensor:
        outputs = functional_call(self.net, dict(weights), inputs).logits
        return self.class_logits(at_least_float32(outputs)).log_softmax(1)

    def step_cost(self, task: int) -> float:
        return super().step_cost(task) + 7 / 3
