"""The inputs and the results of one training step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor


def _rows(layer: Tensor, part: slice) -> Tensor:
    """The gradient of a plain slice would not be channels-last, and slow down the layers before it."""
    if layer.dim() == 4 and not layer.is_contiguous():
        return layer.permute(0, 2, 3, 1)[part].permute(0, 3, 1, 2)
    return layer[part]


@dataclass(frozen=True)
class ForwardPass:
    """A batch, and what the network made of it. `ContinualModel.forward_pass` returns one.

    Attributes:
        inputs: The normalised images, of shape (n, 3, side, side).
        labels: Their classes, of shape (n,).
        logits: Of shape (n, classes), in float32.
        features: Each layer's output, from the first feature map to the pooled feature (n, d).
        preactivations: The feature maps before their non-linearity, if the backbone was asked to keep them.
        soft_labels: The share of each class in each image, of shape (n, classes), if the images are mixed.
        source: For the result of `rows`, the whole batch that shared BatchNorm's statistics, and the rows.

    Example:
        stream = self.forward_pass(inputs, labels)
        loss = F.cross_entropy(stream.logits, stream.labels)
        pooled = stream.features[-1]
    """

    inputs: Tensor
    labels: Tensor
    logits: Tensor
    features: Sequence[Tensor]
    preactivations: Sequence[Tensor] = ()
    soft_labels: Tensor | None = None
    source: tuple[Tensor, tuple[slice, ...]] | None = None

    def rows(self, part: slice) -> "ForwardPass":
        """The pass of a part of the batch."""
        whole_batch, slices = self.source or (self.inputs, ())
        return ForwardPass(
            self.inputs[part],
            self.labels[part],
            self.logits[part],
            [_rows(layer, part) for layer in self.features],
            [_rows(layer, part) for layer in self.preactivations],
            None if self.soft_labels is None else self.soft_labels[part],
            (whole_batch, (*slices, part)),
        )

    def detach(self) -> "ForwardPass":
        """The same pass, outside the autograd graph."""
        return ForwardPass(
            self.inputs.detach(),
            self.labels,
            self.logits.detach(),
            [layer.detach() for layer in self.features],
            [layer.detach() for layer in self.preactivations],
        )


@dataclass(frozen=True)
class Step:
    """What `compute_loss` returns: the loss terms, and the passes behind them for add-ons to reuse.

    Attributes:
        terms: Weighted scalar tensors by name. Their sum is the loss, and each is logged.
        stream: The pass of the current task's batch.
        replay: The pass of the replay batch that is trained on with its labels, if there is one.
        in_one_pass: Whether the two went through the network together, and share BatchNorm's statistics.

    Example:
        return Step({"ce": stream_loss, "replay_ce": 0.5 * replay_loss}, stream, replay)
    """

    terms: dict[str, Tensor]
    stream: ForwardPass
    replay: ForwardPass | None = None
    in_one_pass: bool = False

    @property
    def loss(self) -> Tensor:
        """The sum of the terms."""
        first, *rest = self.terms.values()
        return sum(rest, first)

    def detach_passes(self) -> "Step":
        """The same step, with forward passes that are outside the autograd graph."""
        return replace(self, stream=self.stream.detach(), replay=self.replay and self.replay.detach())


class StepInputs(NamedTuple):
    """All that a step's computation gets from the host. Every array has been moved to the device."""

    inputs: Tensor
    labels: Tensor
    samples: dict[str, Any]
    """What `ContinualModel.sample_step` has returned."""
