"""Independent forward passes on parallel CUDA streams. Autograd runs each backward pass on its stream too."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from ...utils.batch_norm import BatchNorm, compound_momentum
from .continual_model import ContinualModel
from .step import ForwardPass


class _PassModule(nn.Module):
    """`forward_pass` as a module, so that `functional_call` can substitute the network's tensors in it."""

    def __init__(self, model: ContinualModel) -> None:
        super().__init__()
        self.net = model.net
        self.forward = model.forward_pass


class ParallelPasses:
    """Wraps `model.forward_passes`. The results are those of consecutive passes, up to rounding."""

    def __init__(self, model: ContinualModel) -> None:
        self.model = model
        self._streams: list[torch.cuda.Stream] = []

    def __call__(self, batches: Sequence[tuple[Any, ...]]) -> list[ForwardPass]:
        module, main_stream = _PassModule(self.model), torch.cuda.current_stream()
        self._streams += [torch.cuda.Stream() for _ in batches[len(self._streams) :]]
        streams = self._streams[: len(batches)]
        layers = {
            name: layer
            for name, layer in module.named_modules()
            if isinstance(layer, BatchNorm) and layer.training and layer.track_running_stats
        }
        statistics = {
            f"{name}.{buffer}": layer.get_buffer(buffer)
            for name, layer in layers.items()
            for buffer in ("running_mean", "running_var")
        }
        # Autograd sums a weight's gradients on the stream that made this view. On the stream of one of the
        # passes, that pass's backward would queue behind the sums, and so behind the other passes.
        shared: dict[str, Any] = {name: weight.view_as(weight) for name, weight in module.named_parameters()}
        shared |= {f"{name}.num_batches_tracked": None for name in layers}

        passes, updates = [], []
        for arguments, stream in zip(batches, streams, strict=True):
            # BatchNorm leaves momentum × the batch's statistics in these zeros, which no other pass writes.
            update = list(torch._foreach_mul(list(statistics.values()), 0)) if layers else []
            for tensor in (arguments[0], *update):
                tensor.record_stream(stream)
            stream.wait_stream(main_stream)
            with torch.cuda.stream(stream):
                tensors = shared | dict(zip(statistics, update, strict=True))
                passes.append(functional_call(module, tensors, arguments))
            updates.append(update)

        for arguments, stream, result, update in zip(batches, streams, passes, updates, strict=True):
            main_stream.wait_stream(stream)
            for tensor in (result.logits, *result.features, *result.preactivations):
                tensor.record_stream(main_stream)
            if layers:
                _update_statistics(list(layers.values()), update, *arguments[2:])
        return passes


def _update_statistics(layers: Sequence[Any], update: list[Tensor], bn_repeats: int = 1) -> None:
    """running ← (1 − momentum) × running + update, for the mean and the variance of each layer."""
    torch._foreach_add_([layer.num_batches_tracked for layer in layers], 1)
    if bn_repeats:
        running = [tensor for layer in layers for tensor in (layer.running_mean, layer.running_var)]
        decays = [1 - compound_momentum(layer.momentum, bn_repeats) for layer in layers for _ in range(2)]
        torch._foreach_mul_(running, decays)
        torch._foreach_add_(running, update)
