"""torchvision's classification networks."""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torchvision import models

from ...utils.errors import UserError, unknown
from ...utils.layer_tap import LayerTap
from ...utils.system import hub
from .wrapper import LibraryNet

_TRUNKS = ("features", "layers", "trunk_output", "encoder.layers")
_WITH_SIDE_BRANCHES = ("googlenet", "inception_v3")


class TorchvisionNet(LibraryNet):
    WEIGHTS: ClassVar[Any]

    @classmethod
    def normalisation(cls) -> tuple[Sequence[float], Sequence[float]]:
        return cls.WEIGHTS.transforms().mean, cls.WEIGHTS.transforms().std

    @classmethod
    def hub_weights(cls) -> Path:
        return hub.fetch_weights(cls.WEIGHTS.url)

    def build(self) -> None:
        options: dict[str, Any] = {}
        if self.ARCHITECTURE.startswith("vit_"):
            options = {"image_size": self.input_size}
        elif self.ARCHITECTURE in _WITH_SIDE_BRANCHES:
            options = {"aux_logits": False, "transform_input": True, "init_weights": True}
        self.body = models.get_model(self.ARCHITECTURE, **options)
        modules = dict(self.body.named_modules())
        linears = [name for name, module in modules.items() if isinstance(module, nn.Linear)]
        if not linears:
            raise UserError(f"{self.NAME} does not end in a linear layer, so it has no pooled feature.")
        self.foreign_classifier = linears[-1]
        self.body.set_submodule(self.foreign_classifier, nn.Identity())
        # The library's dropout moves behind the pooled feature, which other terms read too.
        before = list(modules.values())[list(modules).index(self.foreign_classifier) - 1]
        if isinstance(before, nn.Dropout):
            self.dropout, before.p = before.p, 0.0
        trunk = next((name for name in _TRUNKS if name in modules), "")
        names = [f"{trunk}.{name}".lstrip(".") for name, _ in modules[trunk].named_children()]
        with torch.no_grad(), LayerTap(self.body.eval(), names) as tap:
            self.body(torch.zeros(1, 3, self.input_size, self.input_size))
            outputs = dict(zip(names, tap.take(), strict=True))
        maps = [name for name, output in outputs.items() if output.dim() > 2 and output.shape[2] > 1]
        # The hooks stay, because --compile cannot trace their registration.
        self._tap = LayerTap(self.body, maps)

    def run_body(self, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
        pooled, layers = self.body(inputs), list(self._tap.take())
        if self.described["moves_channels_first"]:
            layers = [layer.permute(0, 3, 1, 2) for layer in layers]
        return layers, pooled

    def keep_layers(self, positions: Sequence[int]) -> None:
        self._tap.remove()
        self._tap = LayerTap(self.body, [self._tap.layers[position] for position in positions])

    def own_names(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The published files of DenseNet and ViT predate the names of torchvision's own layers."""
        renamed = {}
        for key, value in weights.items():
            key = re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", key)
            key = key.replace("mlp.linear_1.", "mlp.0.").replace("mlp.linear_2.", "mlp.3.")
            if not key.lower().startswith("aux"):
                renamed[key] = value
        return super().own_names(renamed)


@functools.cache
def backbone(name: str) -> type[LibraryNet]:
    """`name` is resnet50, or resnet50.IMAGENET1K_V2 for other weights than the first published."""
    architecture, _, tag = name.lower().replace("-", "_").partition(".")
    known = models.list_models(models)
    if architecture not in known:
        raise unknown("torchvision network", architecture, known)
    offered = models.get_model_weights(architecture).__members__
    if tag and tag.upper() not in offered:
        raise unknown(f"weights of {architecture}", tag.upper(), offered)
    weights = offered[tag.upper()] if tag else next(iter(offered.values()))
    name = f"torchvision:{architecture}" + (f".{tag.upper()}" if tag else "")
    side, is_swin = weights.transforms().crop_size[0], architecture.startswith("swin")
    return TorchvisionNet.variant(
        name, architecture, side, WEIGHTS=weights, described={"moves_channels_first": is_swin}
    )
