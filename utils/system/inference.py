"""Copies of a frozen network that run faster on a CPU."""

import copy

import torch
from torch import Tensor, nn


class _Int8Linear(nn.Module):
    """Each row of the weights and of the input has its own scale, so no image affects another."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias  # some libraries read these directly
        # Seven bits, because processors without VNNI add pairs of products in sixteen.
        self.scales = layer.weight.abs().amax(1).clamp(min=1e-12) / 63
        self.zeros = torch.zeros(len(self.scales), dtype=torch.long)
        whole = (layer.weight / self.scales[:, None]).round().to(torch.int8)
        self.packed = torch.ops.onednn.qlinear_prepack(whole, None)

    def forward(self, inputs: Tensor) -> Tensor:
        steps = inputs.abs().amax(-1, keepdim=True).clamp(min=1e-12) / 127
        whole = torch.addcdiv(torch.tensor(128.5), inputs, steps).to(torch.uint8).contiguous()
        outputs = torch.ops.onednn.qlinear_pointwise(
            whole, 1.0, 128, self.packed, self.scales, self.zeros, None, 1.0, 0, torch.float32, "none", [], ""
        )
        return (
            outputs.mul_(steps)
            if self.bias is None
            else torch.addcmul(self.bias, outputs, steps, out=outputs)
        )


def fast_copy(net: nn.Module, precision: str) -> nn.Module:
    """In bf16 it takes bf16 inputs. That beats autocast, which would cast between the layers."""
    net = copy.deepcopy(net).requires_grad_(False).eval()
    for name, layer in list(net.named_modules()):
        if precision == "int8" and type(layer) is nn.Linear:
            net.set_submodule(name, _Int8Linear(layer))
        elif precision == "bf16" and hasattr(layer, "set_attn_implementation"):
            # Plain products use the processor's bf16 instructions, and torch's fused attention may not.
            layer.set_attn_implementation("eager")
    return net.bfloat16() if precision == "bf16" else net
