"""The 32-layer ResNet for CIFAR (He et al., 2016), which iCaRL's protocol and its successors use."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from ..config.config import Config
from ..config.general import Width
from ..config.setting import Settings, setting
from .base import Backbone, BackboneOutput
from .resnet18 import Block

_BLOCKS_A_STAGE = 5


@dataclass(frozen=True)
class Initialisation(Settings):
    TITLE = "backbone"
    he_initialisation: bool = setting(
        True, "resnet32: start from He et al.'s weights; 0: from torch's usual ones"
    )


class _PaddedShortcut(nn.Module):
    """It has no weights: every second pixel, and as many channels of zeros."""

    def forward(self, maps: Tensor) -> Tensor:
        half = maps.shape[1] // 2
        return F.pad(maps[:, :, ::2, ::2], (0, 0, 0, 0, half, maps.shape[1] - half))


class ResNet32(Backbone):
    """Features: the stem, the three stages, and the pooled feature."""

    NAME = "resnet32"
    CAPTURABLE = True
    SETTINGS = [Width, Initialisation]
    DEFAULTS = {"width": 16}

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        width = config.of(Width).width
        self.stem = nn.Sequential(nn.Conv2d(3, width, 3, padding=1, bias=False), nn.BatchNorm2d(width))
        self.stages: Any = nn.ModuleList()
        for inputs, outputs in ((width, width), (width, 2 * width), (2 * width, 4 * width)):
            first = Block(inputs, outputs, outputs // inputs)
            if outputs > inputs:
                first.shortcut = nn.Sequential(_PaddedShortcut())
            self.stages.append(
                nn.Sequential(first, *(Block(outputs, outputs, 1) for _ in range(_BLOCKS_A_STAGE - 1)))
            )
        self.classifier = nn.Linear(4 * width, n_classes)
        if config.of(Initialisation).he_initialisation:
            self._initialise()

    def _initialise(self) -> None:
        """The convolutions as in He et al. (2015), by their outputs, and the last layer as in PyCIL."""
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
        nn.init.kaiming_uniform_(self.classifier.weight, nonlinearity="linear")
        nn.init.zeros_(self.classifier.bias)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        stem = self.stem(inputs)
        preactivations = [stem.clone()] if self.keep_preactivations else None
        features = [stem.relu_()]
        for *earlier, last in self.stages:
            maps = features[-1]
            for block in earlier:
                maps = block(maps)
            features.append(last(maps, preactivations))
        features.append(features[-1].mean((2, 3)))
        return BackboneOutput(self.classifier(features[-1]), features, preactivations or ())
