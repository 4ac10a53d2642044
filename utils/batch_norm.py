"""Control over how much a forward pass counts in BatchNorm's running statistics."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm


def batch_norms(net: nn.Module) -> list[BatchNorm]:
    return [module for module in net.modules() if isinstance(module, BatchNorm)]


@contextlib.contextmanager
def _momentum(layers: list[BatchNorm], change: Callable[[float], float]) -> Iterator[None]:
    before = [layer.momentum for layer in layers]
    for layer in layers:
        if layer.momentum is None:
            raise ValueError("BatchNorm with momentum=None is not supported: give the backbone a momentum")
        layer.momentum = change(layer.momentum)
    try:
        yield
    finally:
        for layer, momentum in zip(layers, before, strict=True):
            layer.momentum = momentum


def compound_momentum(momentum: float, pass_count: int) -> float:
    """The momentum with which one pass has the effect of `pass_count` identical passes."""
    return 1 - (1 - momentum) ** pass_count


def counted(layers: list[BatchNorm], times: int) -> contextlib.AbstractContextManager[None]:
    """One pass inside leaves the statistics of `times` identical passes; 0 leaves them alone."""
    if times == 1:
        return contextlib.nullcontext()
    return _momentum(layers, lambda momentum: compound_momentum(momentum, times))


@contextlib.contextmanager
def by_the_batch(layers: list[BatchNorm]) -> Iterator[None]:
    """Inside, the layers use each batch's own statistics, in any mode, and record none."""
    before = [(layer.training, layer.track_running_stats) for layer in layers]
    for layer in layers:
        layer.training, layer.track_running_stats = True, False
    try:
        yield
    finally:
        for layer, state in zip(layers, before, strict=True):
            layer.training, layer.track_running_stats = state


@torch.no_grad()
def reestimate(net: nn.Module, weighted_batches: Iterable[tuple[Tensor, float]]) -> None:
    """Replace the running statistics by the weighted mean of those of the batches."""
    layers, was_training = batch_norms(net), net.training
    net.eval()
    for layer in layers:
        layer.train()
    total = 0.0
    for inputs, weight in weighted_batches:
        total += weight
        # Compiled, each new momentum would be a new graph.
        with _momentum(layers, lambda _: weight / total), torch.compiler.set_stance("force_eager"):  # noqa: B023
            net(inputs)
    net.train(was_training)
