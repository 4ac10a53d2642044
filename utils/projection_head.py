"""The small network through which the alignment term sees a layer. Depends on torch alone."""

from typing import Any

import torch
from torch import Tensor, distributed, nn


def channel_dim(layer: Tensor) -> int:
    """Of a pooled feature (n, d), a sequence (n, length, d), or a map (n, d, h, w) or (n, side, side, d)."""
    if layer.dim() != 4:
        return -1
    _, first, second, third = layer.shape
    return -1 if first == second != third else 1


class _Averaged(torch.autograd.Function):
    """The identity. Backward, it averages the gradient over all processes."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        return weight.view_as(weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        mean = grad.contiguous() / distributed.get_world_size()
        distributed.all_reduce(mean)
        return mean


def _has_other_processes() -> bool:
    return distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1


class ProjectionHead(nn.Sequential):
    """d → d/4 → d, on each position of a map or a sequence.

    If it `is_shared`, it stays the same in all processes of torch.distributed, as a network in
    DistributedDataParallel does: it starts from the weights of rank 0, and its gradient is averaged.
    """

    def __init__(self, width: int, is_shared: bool = False) -> None:
        hidden = max(1, width // 4)
        super().__init__(
            nn.Linear(width, hidden, bias=False), nn.BatchNorm1d(hidden), nn.ReLU(), nn.Linear(hidden, width)
        )
        self.width = width
        self.is_shared = is_shared
        self._has_common_start = False

    def forward(self, features: Tensor) -> Tensor:
        vectors = self._with_channels_last(features)
        flat = vectors.reshape(-1, self.width).to(next(self.parameters()).dtype)
        if self.is_shared and torch.is_grad_enabled() and _has_other_processes():
            return self._with_averaged_gradient(flat).view(vectors.shape)
        return super().forward(flat).view(vectors.shape)

    def _with_channels_last(self, features: Tensor) -> Tensor:
        dim = channel_dim(features)
        if features.shape[dim] == self.width:
            return features.movedim(1, -1) if dim == 1 else features
        is_oblong_map = features.dim() == 4 and features.shape[2] != features.shape[3]
        if is_oblong_map and features.shape[-1] == self.width:
            return features
        hint = ""
        if is_oblong_map and dim == 1:
            hint = f", or {features.shape[-1]} if its channels come last"
        elif is_oblong_map:
            hint = ". If its channels come first, align `layer.flatten(2).mT` in its place"
        raise ValueError(
            f"the projection head was built with feature_dim={self.width}, but the aligned layer has "
            f"shape {tuple(features.shape)}: pass feature_dim={features.shape[dim]}{hint}"
        )

    def _with_averaged_gradient(self, rows: Tensor) -> Tensor:
        if not self._has_common_start:
            for weight in self.parameters():
                distributed.broadcast(weight.data, src=0)
            self._has_common_start = True
        for layer in self:
            weights = {name: _Averaged.apply(weight) for name, weight in layer.named_parameters()}
            rows = torch.func.functional_call(layer, weights, (rows,))
        return rows
