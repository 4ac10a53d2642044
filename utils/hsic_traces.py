"""For hsic_fused.py: many weighted sums of traces at once, with a backward pass in closed form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .compiling import is_compiling
from .float_types import autocast_off


class Stages(NamedTuple):
    """From Gram matrices to operators M, such that HSIC(a, b) = tr(M_a M_b)."""

    gaussian: Tensor
    inverse: Tensor
    """(G + ridge · I)⁻¹. Unused without a ridge."""
    operators: Tensor


@dataclass(frozen=True, eq=False)
class TraceSums:
    """Weighted sums of HSIC values among variables of one batch size, as tables on their device."""

    stages: Callable[[Tensor, Tensor | None, Tensor], Stages]
    """Of the Gaussian variables' Gram matrices, the others' kernels, and `bandwidths`."""
    epsilon: float | None
    """The ridge for each sample of the batch. No table depends on the batch's size."""
    bandwidths: Tensor
    weights: Tensor
    """One for each sum."""
    pairs: Tensor
    """For each sum, positions in the flattened table of all traces. `is_pair` is 0 where they only pad."""
    is_pair: Tensor
    partners: Tensor
    """For each variable, those that it is paired with."""
    partner_weights: Tensor
    """For each entry of `partners`, its weight in each sum."""

    @classmethod
    def of(
        cls,
        sums: Sequence[tuple[float, Sequence[tuple[int, int]]]],
        bandwidths: Sequence[float],
        needs_gradient: Sequence[bool],
        stages: Callable[[Tensor, Tensor | None, Tensor], Stages],
        epsilon: float | None,
        dtype: torch.dtype,
        device: torch.device,
    ) -> "TraceSums":
        """Each sum is a weight, and pairs of positions among the variables. The Gaussian ones come first."""
        count, longest = len(needs_gradient), max(len(pairs) for _, pairs in sums)
        met: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        for row, (_, pairs) in enumerate(sums):
            for own, other in (side for a, b in pairs for side in ((a, b), (b, a))):
                if needs_gradient[own]:
                    met[own].append((other, row))
        most = max(1, *map(len, met))
        met = [own + [(0, -1)] * (most - len(own)) for own in met]
        shares = [
            [weight * (at == row) for row, (weight, _) in enumerate(sums)] for own in met for _, at in own
        ]
        padded = [([a * count + b for a, b in pairs], longest - len(pairs)) for _, pairs in sums]
        return cls(
            stages,
            epsilon,
            torch.tensor([[[value]] for value in bandwidths], dtype=torch.float64, device=device),
            torch.tensor([weight for weight, _ in sums], dtype=dtype, device=device),
            torch.tensor([places + places[:1] * rest for places, rest in padded], device=device),
            torch.tensor(
                [[1] * len(places) + [0] * rest for places, rest in padded], dtype=dtype, device=device
            ),
            torch.tensor([[other for other, _ in own] for own in met], device=device),
            torch.tensor(shares, dtype=dtype, device=device),
        )

    def __call__(self, grams: Tensor, kernels: Tensor | None) -> Tensor:
        if is_compiling():  # it fuses autograd's own backward pass
            return self.totals(self.stages(grams, kernels, self.bandwidths).operators)
        return _ClosedForm.apply(grams, kernels, self)[0]

    def totals(self, operators: Tensor) -> Tensor:
        flat = operators.flatten(1)
        traces = torch.mm(flat, flat.T).flatten()[self.pairs].to(self.weights.dtype)
        return self.weights * (traces * self.is_pair).sum(1)


class _ClosedForm(torch.autograd.Function):
    """All of the n×n work, whose backward pass autograd would take in some eighty small steps."""

    @staticmethod
    def forward(grams: Tensor, kernels: Tensor | None, sums: TraceSums) -> tuple[Tensor, ...]:
        stages = sums.stages(grams, kernels, sums.bandwidths)
        return sums.totals(stages.operators), *stages

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.sums = inputs[2]
        ctx.save_for_backward(*inputs[:2], *output[1:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, Tensor | None, None]:
        sums: TraceSums = ctx.sums
        grams, kernels, gaussian, inverse, operators = ctx.saved_tensors
        if grad is None:
            return None, None, None
        with autocast_off(grams.device):
            if torch.is_grad_enabled():  # for a second derivative, which must reach through the stages
                gaussian, inverse, operators = sums.stages(grams, kernels, sums.bandwidths)
            factors = torch.mv(sums.partner_weights, grad).view(*sums.partners.shape, 1, 1)
            slope = (factors * operators[sums.partners]).sum(1)
            if sums.epsilon is None:
                slope = slope / (slope.shape[1] - 1)
            else:
                ridge = sums.epsilon * slope.shape[1]
                slope = torch.bmm(torch.bmm(inverse, ridge * slope), inverse)
            slope = slope - slope.mean(2, keepdim=True)
            slope = slope - slope.mean(1, keepdim=True)
            exponent = slope[: len(grams)] * gaussian
            norms = exponent.sum(1) + exponent.sum(2)
            inner = exponent + exponent.mT - torch.diag_embed(norms)
        of_kernels = slope[len(grams) :] if ctx.needs_input_grad[1] else None
        return (inner / sums.bandwidths).to(grams.dtype), of_kernels, None
