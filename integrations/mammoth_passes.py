"""Recognising the stream and the replay batch among the forward passes that a model has made.

Rows count as a batch only if they hold its very pixels, and only if the model's loss depends on their pass.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import Node

from ..utils.layer_tap import LayerDidNotRun
from .mammoth_buffers import LabelledImages, buffer_of, labelled_images_in
from .mammoth_layers import features_of, tap_on, with_flat_pooled
from .wrapping import wrapped


class _Pass(NamedTuple):
    inputs: Tensor
    features: list[Tensor]
    end: Node | None = None
    """The node of the autograd graph that made the pooled feature."""


class Rows(NamedTuple):
    """A batch, as some rows of a pass."""

    of_pass: _Pass
    part: slice
    labels: Tensor

    def for_the_loss(self) -> tuple[list[Tensor], Tensor, Tensor]:
        """Its features, its images and its labels."""
        features, inputs = self.of_pass.features, self.of_pass.inputs
        if len(self.labels) == len(inputs):  # the backward pass of a slice would copy each layer
            return features, inputs, self.labels
        return [layer[self.part] for layer in features], inputs[self.part], self.labels


def _rows_in(own: _Pass, batch: LabelledImages) -> Rows | None:
    """If the batch stands at the pass's start or at its end."""
    whole, size = own.inputs, len(batch.inputs)
    if batch.inputs.shape[1:] != whole.shape[1:] or not 0 < size <= len(whole):
        return None
    for part in (slice(size), slice(len(whole) - size, None)):
        if torch.equal(whole[part], batch.inputs.to(whole)):
            return Rows(own, part, batch.labels)
    return None


class Recorder:
    """Notes the batches that a model draws from its buffer, and its passes through its network."""

    def __init__(self, model: Any, layer_names: Sequence[str], stream: LabelledImages) -> None:
        self.model = model
        self.layer_names = layer_names
        self.stream = stream.copy()
        self._passes: list[_Pass] = []
        self._draws: list[LabelledImages] = []
        self._is_own_pass = False

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        with (
            wrapped(self.model.net, "forward", self._forward),
            wrapped(buffer_of(self.model), "get_data", self._get_data),
        ):
            yield
        self._passes.clear()

    def batches_behind(self, loss: Tensor) -> tuple[Rows | None, Rows | None]:
        """The stream, and the latest draw, among the passes that `loss` depends on."""
        nodes = _nodes_before(loss, until={own.end for own in self._passes})
        passes = [own for own in self._passes if own.end in nodes]

        def first_of(batches: Sequence[LabelledImages]) -> Rows | None:
            return next(filter(None, (_rows_in(own, batch) for batch in batches for own in passes)), None)

        return first_of([self.stream]), first_of(self._draws[::-1])

    def own_pass(self, batch: LabelledImages) -> Rows:
        self._is_own_pass = True
        features = features_of(self.model.net, self.layer_names, batch.inputs)
        self._is_own_pass = False
        return Rows(_Pass(batch.inputs, features), slice(None), batch.labels)

    def _forward(self, forward: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        has_images = bool(arguments) and isinstance(arguments[0], Tensor)
        if self._is_own_pass or not (has_images and torch.is_grad_enabled()):
            return forward(*arguments, **named)
        with tap_on(self.model.net, self.layer_names) as tap:
            output = forward(*arguments, **named)
            try:
                features = tap.take()
            except LayerDidNotRun:  # as when the model asks for the features alone
                return output
        if all(len(layer) == len(arguments[0]) for layer in features):
            end = features[-1].grad_fn
            if end is not None and tap.copies:
                end = end.next_functions[0][0]
            self._passes.append(_Pass(arguments[0], with_flat_pooled(features), end))
        return output

    def _get_data(self, get_data: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        drawn = get_data(*arguments, **named)
        self._draws += [batch.copy() for batch in labelled_images_in(drawn) if (batch.labels >= 0).all()]
        return drawn


def _nodes_before(loss: Tensor, until: set[Node | None]) -> set[Node]:
    """The autograd graph from `loss` back to the nodes of `until`."""
    nodes: set[Node] = set()
    waiting = [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            if node not in until:
                waiting += [earlier for earlier, _ in node.next_functions]
    return nodes
