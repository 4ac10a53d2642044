"""Fast Gram matrices of wide layers, and their regularised inverses. Depends on torch alone.

Each backward pass is made of differentiable operations, so second derivatives and `torch.func.grad` work.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .compiling import is_compiling
from .float_types import at_least_float32, autocast_off

_VALUES_IN_CACHE = 2**19


def _rows(samples: Tensor) -> Tensor:
    """Flatten each sample in memory order: distances ignore the order, and a view needs no copy."""
    if samples.dim() == 4 and not samples.is_contiguous():
        samples = samples.permute(0, 2, 3, 1)
    return samples.reshape(len(samples), -1)


def _exceeds_cpu_cache(rows: Tensor) -> bool:
    return rows.device.type == "cpu" and rows.dim() == 2 and rows.numel() > _VALUES_IN_CACHE


def _shifted(rows: Tensor, shift: bool) -> Tensor:
    rows = at_least_float32(rows)
    return rows - rows[..., :1, :] if shift else rows


def _product(left: Tensor, right: Tensor) -> Tensor:
    return torch.mm(left, right) if left.dim() == 2 else torch.bmm(left, right)


class _Gram(torch.autograd.Function):
    """ZZᵀ, whose backward pass takes one matrix product where autograd would take two.

    That product is right only for a gradient that `_Symmetrised` has made symmetric. With `shift`, the first
    row is subtracted from all. That leaves distances as they are, and keeps a large common offset from
    cancelling them away in float32.
    """

    @staticmethod
    def forward(rows: Tensor, shift: bool) -> Tensor:
        if not _exceeds_cpu_cache(rows):
            rows = _shifted(rows, shift)
            return _product(rows, rows.mT)
        # Columns in blocks that stay in the cache, each as a batch of strips that the cores share out.
        products = []
        for block in rows.split(8 * max(1, _VALUES_IN_CACHE // (8 * len(rows))), dim=1):
            strips = _shifted(block, shift).unflatten(1, (math.gcd(8, block.shape[1]), -1)).transpose(0, 1)
            products.append((strips @ strips.mT).sum(0))
        return sum(products[1:], products[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        # A function of distances has a gradient whose rows sum to zero, so the shift drops out.
        (rows,) = ctx.saved_tensors
        with autocast_off(rows.device):
            if rows.dtype == torch.bfloat16 and _exceeds_cpu_cache(rows):
                # Several times as fast, and no coarser than the features and their gradient are anyway.
                return weights.to(rows.dtype) @ rows, None
            values = rows.to(weights.dtype)
            if _exceeds_cpu_cache(rows):  # the same product, by a faster library
                return torch.conv1d(values[None], weights[:, :, None])[0].to(rows.dtype), None
            return _product(weights, values).to(rows.dtype), None


class _Symmetrised(torch.autograd.Function):
    """The identity. Backward, it turns G into G + Gᵀ for a whole stack of `_Gram`s at once."""

    @staticmethod
    def forward(grams: Tensor) -> Tensor:
        return grams.view_as(grams)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad + grad.mT


def _postpone_backward(result: Tensor, until: Tensor) -> None:
    """Have autograd take `result`'s backward step only when it reaches the layer that made `until`.

    Autograd takes the newest step first. It would otherwise compute the gradients of all layers' Gram
    matrices at the start, and hold them all when memory is at its peak.
    """
    step: Any = result.grad_fn
    layer: Any = (until if until._base is None else until._base).grad_fn
    if layer is not None and hasattr(step, "_set_sequence_nr"):
        step._set_sequence_nr(layer._sequence_nr())


class Grams:
    """ZZᵀ for each of some batches, where Z has a flattened sample in each row.

    With `shift`, the matrices are good for distances alone, which they give more exactly. Small batches of
    one shape are multiplied together.
    """

    def __init__(self, batches: Sequence[Tensor], shift: bool) -> None:
        alike: dict[tuple[int, ...], list[int]] = {}
        for index, batch in enumerate(batches):
            is_small = batch.dim() == 2 and batch.numel() <= _VALUES_IN_CACHE
            alike.setdefault(tuple(batch.shape) if is_small else (index,), []).append(index)
        self._products: dict[int, Tensor] = {}
        for members in alike.values():
            if len(members) > 1:
                together = _Gram.apply(torch.stack([batches[index] for index in members]), shift)
                self._products.update(zip(members, together.unbind(), strict=True))
                continue
            batch = batches[members[0]]
            self._products[members[0]] = product = _Gram.apply(_rows(batch), shift)
            if batch.numel() > _VALUES_IN_CACHE and not is_compiling():
                _postpone_backward(product, until=batch)

    def stacked(self, members: Sequence[int], n: int) -> Tensor:
        """The Gram matrices of the first `n` samples of the batches at these positions, in one tensor."""
        products = (self._products[index] for index in members)
        return _Symmetrised.apply(torch.stack([p if len(p) == n else p[:n, :n] for p in products]))


class _PositiveDefiniteInverse(torch.autograd.Function):
    """Inverts a stack of matrices by Cholesky's method. One that is not positive definite gives NaN."""

    @staticmethod
    def forward(matrices: Tensor, identity: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(matrices)
        half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
        return torch.bmm(half.mT, half).masked_fill(failed[:, None, None] != 0, math.nan)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (inverse,) = ctx.saved_tensors
        return -inverse @ grad @ inverse, None


def whitened(grams: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """For a stack of matrices G: (G + rI)⁻¹, and R = G (G + rI)⁻¹ = I − r (G + rI)⁻¹.

    It never waits for the device. Where G + rI is not positive definite, both are NaN.
    """
    identity = torch.eye(grams.shape[-1], dtype=grams.dtype, device=grams.device)
    inverse = _PositiveDefiniteInverse.apply(grams.add(identity, alpha=ridge), identity)
    return inverse, identity - ridge * inverse
