"""Three convolutions: enough for the embedded digits."""

from torch import Tensor, nn

from ..config.config import Config
from ..config.general import Width
from .base import Backbone, BackboneOutput


class SmallCnn(Backbone):
    """Features: the three layers, and the pooled feature."""

    NAME = "smallcnn"
    CAPTURABLE = True
    SETTINGS = [Width]
    DEFAULTS = {"width": 16}

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        width = config.of(Width).width
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False), nn.BatchNorm2d(outputs)
            )
            for inputs, outputs, stride in ((3, width, 1), (width, 2 * width, 2), (2 * width, 4 * width, 2))
        )
        self.relu = nn.ReLU()
        self.classifier = nn.Linear(4 * width, n_classes)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        features, preactivations = [], []
        maps = inputs
        for layer in self.layers:
            preactivations.append(layer(maps))
            maps = self.relu(preactivations[-1])
            features.append(maps)
        features.append(maps.mean((2, 3)))
        return BackboneOutput(
            self.classifier(features[-1]), features, preactivations if self.keep_preactivations else ()
        )
