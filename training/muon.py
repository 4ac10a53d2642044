"""Muon (Jordan et al., 2024), with steps in proportion to each weight's norm, which stays as it is.

torch.optim.Muon takes no convolutions, and always computes in bf16, which a V100 and most CPUs only emulate.
"""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..config.general import Optimisation
from ..utils.arithmetic import Arithmetic

_MOMENTUM = 0.8
_ITERATIONS = 3
_POLYNOMIAL = (3.4445, -4.7750, 2.0315)


def hidden_weights(net: nn.Module, body: Collection[Tensor]) -> list[Tensor]:
    """Of the convolutions and linear layers between the first and the classifier."""
    weights = (layer.weight for layer in net.modules() if isinstance(layer, nn.Conv2d | nn.Linear))
    return [weight for weight in dict.fromkeys(weights) if weight in body][1:]


def _unit(matrix: Tensor) -> Tensor:
    return matrix / matrix.norm().clamp(min=1e-18)


def _orthogonalised(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Newton–Schulz steps, which keep the singular vectors and move the singular values towards one."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, dtype).T
    (linear, cubic, quintic), matrix = _POLYNOMIAL, _unit(matrix).to(dtype)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=cubic, alpha=quintic), matrix, beta=linear)
    return matrix.float()


class Muon(torch.optim.SGD):
    """The last group of weights takes Muon's steps, and the others plain SGD's."""

    arithmetic = Arithmetic()
    in_bf16 = False

    @staticmethod
    def group(weights: list[Tensor], settings: Optimisation, task: int) -> dict[str, Any]:
        rate = settings.muon_lr * (settings.muon_later_factor if task else 1)
        own = {"lr": rate, "share": rate / settings.lr, "momentum": _MOMENTUM, "nesterov": True}
        return {"params": weights, "weight_decay": 0.0, **own}

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group, dtype = self.param_groups[-1], torch.bfloat16 if self.in_bf16 else torch.float32
        starts = {weight: weight.clone() for weight in group["params"] if weight.grad is not None}
        # From zero, SGD's step leaves just its update, with momentum, loss scaling and overflows dealt with.
        for weight in starts:
            weight.zero_()
        super().step()
        for weight, start in starts.items():
            update = weight.flatten(1)
            direction, norm = _unit(_orthogonalised(update, dtype)).view_as(start), start.norm()
            moved = start.addcmul(direction, norm, value=group["lr"])
            weight.copy_(moved * (norm / moved.norm()).nan_to_num(1))
            short, long = sorted(update.shape)
            self.arithmetic.count_product(short, 2 * long + short, short, _ITERATIONS)
