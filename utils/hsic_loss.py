"""The module that our trainer, the twins in Mammoth and a user's loop all call. hsic.py has the formulas."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .float_types import autocast_off, zero_like
from .hsic import (
    EPSILON,
    ESTIMATOR,
    LAMBDA_HA,
    LAMBDA_X,
    LAMBDA_Y,
    SIGMA,
    Estimator,
    alignment,
    bottleneck,
    cka,
    common_length,
    find_estimator,
    gaussian_kernel,
    require_positive,
)
from .hsic_fused import FUSED_ESTIMATORS, FusedEstimator, alignment_sum, bottleneck_sums
from .layer_tap import Features
from .projection_head import ProjectionHead
from .seeding import generator
from .system.transfer import to_device


class _Bottleneck(NamedTuple):
    """A batch that HBR acts on, with its two weights."""

    layers: Sequence[Tensor]
    inputs: Tensor
    labels: Tensor
    lambda_x: float
    lambda_y: float


class _Aligned(NamedTuple):
    """A layer that HA acts on."""

    replay: Tensor
    stream: Tensor
    head: nn.Module


class DualHSICLoss(nn.Module):
    """HSIC-Bottleneck for Rehearsal (HBR) plus HSIC Alignment (HA), to add to a rehearsal loss.

        HBR = Σ_j [λx HSIC(Z_j, X) − λy HSIC(Z_j, Y)]              on the replay batch
        HA  = −½ [HSIC(z_replay, p(z_stream)) + HSIC(p(z_replay), z_stream)]

    Z_j is layer j's output, X the images, Y their labels, and z the pooled feature. HSIC measures how much
    two quantities depend on each other over a batch.

    Features are lists of one network's layer outputs, the pooled feature last. The module owns the
    projection head p, so give its parameters to the optimiser.

    Args:
        feature_dim: The width of the aligned layer, or one width for each of `ha_layers`.
        lambda_x, lambda_y, lambda_ha: The weights. A term of weight 0 is left out.
        hbr_layers: Positions in the feature list. Default: all but the pooled feature.
        ha_layers: Positions of the aligned layers, each with a head of its own.
        projection_head: False aligns the features themselves.
        symmetric: False keeps only −HSIC(z_replay, p(z_stream)).
        hbr_replay, hbr_stream: Weights of HBR on each of the two batches.
        estimator, sigma, epsilon, scale_bandwidth: As in `hsic`.
        placebo: Shuffle the labels that the terms see, afresh in each call.
        rng: Gives the placebo a NumPy generator for a named purpose. By default these follow from
            `torch.manual_seed`, and leave torch's own numbers alone.
        shared_head: Under torch.distributed, keep the head the same in all processes, as
            DistributedDataParallel keeps the network. False is for processes that train models of their own.
        fused: False computes the terms one by one, as hsic.py writes them. That is slower, and is also what
            every estimator but "cca" and "biased" gets.

    Example:
        dual = DualHSICLoss(feature_dim=512)
        optimizer = torch.optim.SGD([*net.parameters(), *dual.parameters()], lr=0.03)
        loss = base_loss + dual(replay_features, replay_inputs, replay_labels, stream_features)
    """

    def __init__(
        self,
        feature_dim: int | Sequence[int],
        *,
        lambda_x: float = LAMBDA_X,
        lambda_y: float = LAMBDA_Y,
        lambda_ha: float = LAMBDA_HA,
        hbr_layers: Sequence[int] | None = None,
        ha_layers: Sequence[int] = (-1,),
        projection_head: bool = True,
        symmetric: bool = True,
        hbr_replay: float = 1.0,
        hbr_stream: float = 0.0,
        estimator: str | Estimator = ESTIMATOR,
        sigma: float = SIGMA,
        epsilon: float = EPSILON,
        scale_bandwidth: bool = True,
        placebo: bool = False,
        rng: Callable[[str], np.random.Generator] | None = None,
        shared_head: bool = True,
        fused: bool = True,
    ) -> None:
        super().__init__()
        if lambda_ha < 0:
            raise ValueError(
                f"lambda_ha is {lambda_ha}, which would push the batches apart: HA carries its own minus "
                "sign. The paper's -0.75 corresponds to lambda_ha=0.0015"
            )
        if not all(
            0 <= weight < math.inf for weight in (lambda_x, lambda_y, lambda_ha, hbr_replay, hbr_stream)
        ):
            raise ValueError(
                "lambda_x, lambda_y, lambda_ha, hbr_replay and hbr_stream must be finite and ≥ 0"
            )
        widths = [feature_dim] if isinstance(feature_dim, int) else list(feature_dim)
        if len(widths) != len(ha_layers):
            raise ValueError(f"feature_dim needs one width for each of the {len(ha_layers)} ha_layers")
        self.lambda_x, self.lambda_y, self.lambda_ha = lambda_x, lambda_y, lambda_ha
        self.hbr_layers, self.ha_layers = hbr_layers, ha_layers
        self.hbr_replay, self.hbr_stream = hbr_replay, hbr_stream
        self.symmetric = symmetric and projection_head  # without a head, both sides are the same
        self.heads = nn.ModuleList(
            ProjectionHead(width, shared_head) if projection_head else nn.Identity() for width in widths
        )
        self._shufflers: dict[str, np.random.Generator] = {}
        if placebo:
            rng = rng or partial(generator, torch.initial_seed())
            self._shufflers = {"replay": rng("placebo"), "stream": rng("stream placebo")}
        require_positive(sigma=sigma, epsilon=epsilon)
        self._estimator = find_estimator(estimator, epsilon)
        self._kernel = partial(
            gaussian_kernel, sigma=sigma, scale_bandwidth=scale_bandwidth, for_cka=self._estimator is cka
        )
        self._fused: FusedEstimator | None = None
        if fused and estimator in FUSED_ESTIMATORS:
            self._fused = FusedEstimator(str(estimator), sigma, epsilon, scale_bandwidth)

    def forward(
        self,
        replay_features: Sequence[Tensor],
        replay_inputs: Tensor,
        replay_labels: Tensor,
        stream_features: Sequence[Tensor],
        stream_inputs: Tensor | None = None,
        stream_labels: Tensor | None = None,
    ) -> Tensor:
        """Return HBR + λ_HA · HA, as a scalar.

        Args:
            replay_features: Each layer's output (n, ...) for the replay batch, the pooled feature last.
            replay_inputs: The n images that the network got.
            replay_labels: Their classes, of shape (n,), or soft labels of shape (n, classes).
            stream_features: Each layer's output (m, ...) for the current task's batch.
            stream_inputs, stream_labels: Needed only with `hbr_stream`.
        """
        terms = self.terms(
            replay_features, replay_inputs, replay_labels, stream_features, stream_inputs, stream_labels
        )
        return torch.stack(list(terms.values())).sum() if terms else zero_like(replay_features[-1])

    def terms(
        self,
        replay_features: Sequence[Tensor],
        replay_inputs: Tensor,
        replay_labels: Tensor,
        stream_features: Sequence[Tensor],
        stream_inputs: Tensor | None = None,
        stream_labels: Tensor | None = None,
        *,
        permutations: Mapping[str, Tensor] | None = None,
    ) -> dict[str, Tensor]:
        """As `forward`, but apart: "hbr_x", "hbr_y" and "ha". A term that is always zero is left out.

        The placebo samples its `permutations` here, unless it gets those of `sample_permutations`.
        """
        if isinstance(replay_features, Tensor) or isinstance(stream_features, Tensor):
            raise ValueError("features are lists of layer outputs; for a single layer, pass [features]")
        if isinstance(replay_features, Features):
            replay_features.require_usable_with(replay_inputs, "replay")
        if isinstance(stream_features, Features):
            stream_features.require_usable_with(stream_inputs if self.hbr_stream else None, "stream")
        replay_labels = self._labels_to_see(replay_labels, "replay", permutations)
        batches = self._bottleneck_on(replay_features, replay_inputs, replay_labels, self.hbr_replay)
        if self.hbr_stream:
            if stream_inputs is None or stream_labels is None:
                raise ValueError("hbr_stream needs stream_inputs and stream_labels")
            stream_labels = self._labels_to_see(stream_labels, "stream", permutations)
            batches += self._bottleneck_on(stream_features, stream_inputs, stream_labels, self.hbr_stream)
        aligned = self._aligned_layers(replay_features, stream_features)
        with autocast_off(replay_inputs.device):
            if self._fused:
                parts = self._fused_parts(self._fused, batches, aligned)
            else:
                like = zero_like(replay_features[-1])
                parts = [(name, value.to(like)) for name, value in self._plain_parts(batches, aligned)]
        terms: dict[str, Tensor] = {}
        for name, value in parts:
            terms[name] = terms[name] + value if name in terms else value
        return terms

    def sample_permutations(self, replay_size: int, stream_size: int) -> dict[str, np.ndarray]:
        """The placebo's label permutations for one call of `terms`, on batches of these sizes."""
        sizes = {"replay": replay_size, "stream": stream_size} if self.hbr_stream else {"replay": replay_size}
        return {batch: self._shufflers[batch].permutation(size) for batch, size in sizes.items()}

    def _labels_to_see(self, labels: Tensor, batch: str, permutations: Mapping[str, Tensor] | None) -> Tensor:
        if labels.is_floating_point() and labels.dim() and labels.numel() == len(labels):
            if not torch.equal(labels, labels.round()):
                raise ValueError(
                    f"{batch}_labels must be whole class numbers (n,), or soft labels (n, classes)"
                )
            labels = labels.long()
        if batch not in self._shufflers:
            return labels
        if permutations and len(permutations[batch]) == len(labels):
            return labels[permutations[batch]]
        return labels[to_device(self._shufflers[batch].permutation(len(labels)), labels.device)]

    def _bottleneck_on(
        self, features: Sequence[Tensor], inputs: Tensor, labels: Tensor, weight: float
    ) -> list[_Bottleneck]:
        """This batch, or nothing if HBR is zero on it."""
        positions = range(max(1, len(features) - 1)) if self.hbr_layers is None else self.hbr_layers
        layers = _select(features, positions, "hbr_layers")
        lambda_x, lambda_y = weight * self.lambda_x, weight * self.lambda_y
        if common_length(inputs, labels, *layers) < 2 or not layers or not (lambda_x or lambda_y):
            return []
        return [_Bottleneck(layers, inputs, labels, lambda_x, lambda_y)]

    def _aligned_layers(
        self, replay_features: Sequence[Tensor], stream_features: Sequence[Tensor]
    ) -> list[_Aligned]:
        """Nothing if HA is zero."""
        replay = _select(replay_features, self.ha_layers, "ha_layers")
        stream = _select(stream_features, self.ha_layers, "ha_layers")
        if not self.lambda_ha or any(len(layer) < 2 for layer in replay + stream):
            return []
        return [_Aligned(*layer) for layer in zip(replay, stream, self.heads, strict=True)]

    def _plain_parts(self, batches: list[_Bottleneck], aligned: list[_Aligned]) -> list[tuple[str, Tensor]]:
        parts = []
        for batch in batches:
            hbr_x, hbr_y = bottleneck(*batch, self._kernel, self._estimator)
            if batch.lambda_x:
                parts.append(("hbr_x", hbr_x))
            if batch.lambda_y:
                parts.append(("hbr_y", hbr_y))
        for layer in aligned:
            ha = alignment(*layer, self.symmetric, self._kernel, self._estimator)
            parts.append(("ha", self.lambda_ha * ha))
        return parts

    def _fused_parts(
        self, estimate: FusedEstimator, batches: list[_Bottleneck], aligned: list[_Aligned]
    ) -> list[tuple[str, Tensor]]:
        sums = []
        for batch in batches:
            hbr_x, hbr_y = bottleneck_sums(*batch)
            if batch.lambda_x:
                sums.append(("hbr_x", hbr_x))
            if batch.lambda_y:
                sums.append(("hbr_y", hbr_y))
        if aligned:
            sums.append(("ha", alignment_sum(aligned, self.lambda_ha, self.symmetric)))
        if not sums:
            return []
        names, weighted_sums = zip(*sums, strict=True)
        return list(zip(names, estimate(weighted_sums), strict=True))


def _select(features: Sequence[Tensor], positions: Sequence[int], name: str) -> list[Tensor]:
    if not all(-len(features) <= position < len(features) for position in positions):
        raise ValueError(f"{name} is {list(positions)}, but the feature list has {len(features)} entries")
    return [features[position] for position in positions]
