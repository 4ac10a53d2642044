"""A small network that does most of its arithmetic on small maps, where a CPU is near its peak rate."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..config.config import Config
from ..config.general import Data, Width
from ..config.setting import Settings, setting
from ..utils.errors import UserError
from .base import Backbone, BackboneOutput

_SMALLEST_SIDE = 8


@dataclass(frozen=True)
class FeatureWidth(Settings):
    TITLE = "backbone"
    feature_width: int = setting(768, "fastnet: channels of the pooled feature", minimum=1, maximum=8192)


class _MaxPool(nn.Module):
    def forward(self, maps: Tensor) -> Tensor:
        if maps.requires_grad:
            return F.max_pool2d(maps, 2)
        # The same values, without the indices that torch would write for a backward pass.
        height, width = (side - side % 2 for side in maps.shape[2:])
        rows = torch.maximum(maps[:, :, :height:2], maps[:, :, 1::2])
        return torch.maximum(rows[..., :width:2], rows[..., 1::2])


def _layer(inputs: int, outputs: int, kernel: int, stride: int = 1, pool: bool = False) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel, stride, padding=(kernel - 1) // 2, bias=False),
        _MaxPool() if pool else nn.Identity(),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


class _Stage(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.widen = _layer(inputs, 2 * inputs, 3, pool=True)
        self.residual = _layer(2 * inputs, 2 * inputs, 3)

    def forward(self, maps: Tensor) -> Tensor:
        maps = self.widen(maps)
        return maps + self.residual(maps)


class FastNet(Backbone):
    """Features: the stem, the two stages, the head, and the pooled feature."""

    NAME = "fastnet"
    CAPTURABLE = True
    SETTINGS = [Width, FeatureWidth]
    DEFAULTS = {"width": 48, "lda_layers": (2, -1)}

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        if config.of(Data).image_size < _SMALLEST_SIDE:
            raise UserError(
                f"fastnet halves its maps three times: --image_size must be {_SMALLEST_SIDE} or more."
            )
        width, feature_width = config.of(Width).width, config.of(FeatureWidth).feature_width
        self.layers = nn.ModuleList(
            [_layer(3, width, 4, 2), _Stage(width), _Stage(2 * width), _layer(4 * width, feature_width, 1)]
        )
        self.classifier = nn.Linear(feature_width, n_classes)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        features, maps = [], inputs
        for layer in self.layers:
            maps = layer(maps)
            features.append(maps)
        # Channels last, or the gradient would come back in a slow layout. `mean` would copy bf16 to float32.
        features.append(maps.permute(0, 2, 3, 1).sum((1, 2)) / maps.shape[2:].numel())
        return BackboneOutput(self.classifier(features[-1]), features)
