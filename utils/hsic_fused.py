"""The terms of hsic.py, computed together in about a hundred operations. Training uses these by default.

Each batch gets one Gram product in float32, however many terms it is in. The n×n work is done in float64, for
all batches of one size at once. The tests hold the values and gradients equal to those of hsic.py.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .compiling import is_compiling
from .float_types import WITHOUT_FLOAT64, autocast_off
from .gram import Grams, whitened
from .hsic import are_labels
from .hsic_traces import Stages, TraceSums

FUSED_ESTIMATORS = ("cca", "biased")
_MOST_TABLES = 32


def _gaussian_kernel(inner: Tensor) -> Tensor:
    """K_ij = exp(−‖a_i − a_j‖²), from the inner products of samples that are scaled to the bandwidth."""
    norms = inner.diagonal(dim1=1, dim2=2)
    return (inner + inner.mT - norms[:, :, None] - norms[:, None, :]).exp()


def _centred(kernels: Tensor) -> Tensor:
    """G = HKH for each kernel matrix K, which takes the means of its rows and columns away."""
    kernels = kernels - kernels.mean(1, keepdim=True)
    return kernels - kernels.mean(2, keepdim=True)


class _Variable(NamedTuple):
    """One side of an HSIC term: a batch of samples, and the kernel that compares them."""

    samples: Tensor
    kernel: str = "gaussian"
    labels: bool = False

    def is_same(self, other: "_Variable") -> bool:
        return self.samples is other.samples and self.kernel == other.kernel

    def linear_kernel(self, n: int) -> Tensor:
        """The kernel matrix of the first `n` samples, with the shape (1, n, n)."""
        if self.labels:
            return self.samples[None, :n, None] == self.samples[None, None, :n]
        return Grams([self.samples], shift=False).stacked([0], n)


class _Pair(NamedTuple):
    a: _Variable
    b: _Variable


class WeightedSum(NamedTuple):
    """`weight` times the sum of the pairs' HSIC, on the first `n` rows of each variable."""

    weight: float
    pairs: Sequence[_Pair]
    n: int


def _variables(sums: Sequence[WeightedSum]) -> list[_Variable]:
    """The distinct variables in these sums, with the Gaussian ones first."""
    found: list[_Variable] = []
    for variable in (v for part in sums for pair in part.pairs for v in pair):
        if not any(variable.is_same(other) for other in found):
            found.append(variable)
    return [v for kernel in ("gaussian", "linear") for v in found if v.kernel == kernel]


def _position(variable: _Variable, among: Sequence[_Variable]) -> int:
    return [variable.is_same(other) for other in among].index(True)


@dataclass(frozen=True, eq=False)
class FusedEstimator:
    """Computes many weighted sums of HSIC values at once. `name` is one of `FUSED_ESTIMATORS`."""

    name: str
    sigma: float
    epsilon: float
    scale_bandwidth: bool
    _tables: dict[Any, TraceSums] = field(default_factory=dict, init=False, repr=False)
    """Those of recent steps, so that no step uploads them again. A CUDA graph reads them, so no other loss
    may evict them."""

    def stages(self, grams: Tensor, linear_kernels: Tensor | None, bandwidths: Tensor) -> Stages:
        """Turn Gram matrices into operators M, such that HSIC(a, b) = tr(M_a M_b).

        Dividing by `bandwidths` brings the work into float64.
        """
        gaussian = _gaussian_kernel(grams / bandwidths)
        centred = _centred(gaussian if linear_kernels is None else torch.cat([gaussian, linear_kernels]))
        n = centred.shape[-1]
        if self.name == "biased":
            return Stages(gaussian, centred, centred / (n - 1))
        return Stages(gaussian, *whitened(centred, self.epsilon * n))

    def __call__(self, sums: Sequence[WeightedSum]) -> list[Tensor]:
        """The value of each sum."""
        gaussian = [v for v in _variables(sums) if v.kernel == "gaussian"]
        device = gaussian[0].samples.device
        workplace = torch.device("cpu") if device.type in WITHOUT_FLOAT64 else device
        dtype = (
            torch.float64
            if any(v.samples.dtype == torch.float64 for v in _variables(sums))
            else torch.float32
        )
        values: dict[int, Tensor] = {}
        with autocast_off(device):
            grams = Grams([v.samples for v in gaussian], shift=True)
            for n in sorted({part.n for part in sums}):
                chosen = {index: part for index, part in enumerate(sums) if part.n == n}
                used = _variables(list(chosen.values()))
                inner = grams.stacked([_position(v, gaussian) for v in used if v.kernel == "gaussian"], n)
                kernels = [v.linear_kernel(n).to(workplace) for v in used if v.kernel == "linear"]
                linear = torch.cat(kernels) if len(kernels) > 1 else kernels[0] if kernels else None
                totals = self._table(list(chosen.values()), used, dtype, workplace)(
                    inner.to(workplace), linear
                )
                values.update(zip(chosen, totals.to(device).unbind(), strict=True))
        return [values[index] for index in range(len(sums))]

    def _table(
        self, sums: Sequence[WeightedSum], used: Sequence[_Variable], dtype: torch.dtype, device: torch.device
    ) -> TraceSums:
        """The table that says which of the variables `used` are paired, and with which weights."""
        key = (
            tuple(
                (s.weight, tuple((_position(a, used), _position(b, used)) for a, b in s.pairs)) for s in sums
            ),
            tuple(self._bandwidth(v) for v in used if v.kernel == "gaussian"),
            tuple(v.samples.requires_grad for v in used),
            self.stages,
            self.epsilon if self.name == "cca" else None,
            dtype,
            device,
        )
        if is_compiling() or not torch.is_grad_enabled():
            return TraceSums.of(*key)
        if key not in self._tables:
            if len(self._tables) >= _MOST_TABLES:  # as under a schedule of the weights
                del self._tables[next(iter(self._tables))]
            self._tables[key] = TraceSums.of(*key)
        return self._tables[key]

    def _bandwidth(self, variable: _Variable) -> float:
        width = math.prod(variable.samples.shape[1:]) if self.scale_bandwidth else 1
        return 2 * self.sigma**2 * width


def _label_variable(labels: Tensor) -> _Variable:
    if are_labels(labels):
        return _Variable(labels.reshape(len(labels)), "linear", labels=True)
    # In float64, since a linear kernel has no bound that would keep its rounding errors within the ridge.
    return _Variable(labels if labels.device.type in WITHOUT_FLOAT64 else labels.double(), "linear")


def bottleneck_sums(
    layers: Sequence[Tensor], inputs: Tensor, labels: Tensor, lambda_x: float, lambda_y: float
) -> tuple[WeightedSum, WeightedSum]:
    """The two terms of `hsic.bottleneck`: that with the inputs, and that with the labels."""
    with_inputs = [_Pair(_Variable(layer), _Variable(inputs)) for layer in layers]
    of_labels = _label_variable(labels)
    with_labels = [_Pair(_Variable(layer), of_labels) for layer in layers]
    return WeightedSum(lambda_x, with_inputs, len(inputs)), WeightedSum(-lambda_y, with_labels, len(inputs))


def alignment_sum(
    aligned: Sequence[tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]], weight: float, symmetric: bool
) -> WeightedSum:
    """`weight` times `hsic.alignment`, summed over each layer's replay features, stream features and head."""
    n = min(min(len(replay), len(stream)) for replay, stream, _ in aligned)
    pairs = []
    # Only a head's input is cut, so that a layer shares its Gram product with the bottleneck.
    for replay, stream, head in aligned:
        pairs.append(_Pair(_Variable(replay), _Variable(head(_first(stream, n)))))
        if symmetric:
            pairs.append(_Pair(_Variable(head(_first(replay, n))), _Variable(stream)))
    return WeightedSum(-weight / 2 if symmetric else -weight, pairs, n)


def _first(samples: Tensor, n: int) -> Tensor:
    return samples if len(samples) == n else samples[:n]
