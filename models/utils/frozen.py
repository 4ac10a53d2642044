"""A copy of the network that the optimiser leaves alone."""

import copy

import torch
from torch import Tensor, nn

from ...backbone.base import Backbone, BackboneOutput
from ...utils import batch_norm
from ...utils.system.hardware import Precision


class FrozenCopy(nn.Module):
    """It stays in evaluation mode, whatever mode the model around it is in."""

    def __init__(self, net: Backbone) -> None:
        super().__init__()
        self.net = copy.deepcopy(net).requires_grad_(False).eval()
        self.batch_norms = batch_norm.batch_norms(self.net)

    def train(self, mode: bool = True) -> "FrozenCopy":
        return self

    def take(self, net: nn.Module) -> None:
        self.net.load_state_dict(net.state_dict())

    @torch.no_grad()
    def forward(self, inputs: Tensor, precision: Precision, batch_statistics: bool = False) -> BackboneOutput:
        """With `batch_statistics`, BatchNorm normalises as in training, and its running statistics stay."""
        layers = self.batch_norms if batch_statistics else []
        with batch_norm.by_the_batch(layers), precision.autocast():
            return self.net(inputs.contiguous(memory_format=precision.memory_format))


class AveragedCopy(FrozenCopy):
    n_updates = 0

    def tracking(self, inputs: Tensor, precision: Precision) -> BackboneOutput:
        """A pass in which BatchNorm works as in training, and so updates its running statistics."""
        for layer in self.batch_norms:
            layer.train()
        try:
            return self(inputs, precision)
        finally:
            for layer in self.batch_norms:
                layer.eval()

    @torch.no_grad()
    def move_towards(self, net: nn.Module, share: float, with_statistics: bool = True) -> None:
        torch._foreach_lerp_(_floats(self.net, with_statistics), _floats(net, with_statistics), share)
        self.n_updates += 1

    def get_extra_state(self) -> int:
        return self.n_updates

    def set_extra_state(self, state: int) -> None:
        self.n_updates = state


def _floats(net: nn.Module, with_buffers: bool) -> list[Tensor]:
    tensors = (*net.parameters(), *(net.buffers() if with_buffers else ()))
    return [tensor for tensor in tensors if tensor.is_floating_point()]
