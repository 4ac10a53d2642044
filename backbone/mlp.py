"""Two hidden layers on the flattened image, as in the MNIST experiments of Buzzega et al. (2020)."""

from dataclasses import dataclass

from torch import Tensor, nn

from ..config.config import Config
from ..config.general import Data, Width
from ..config.setting import Settings, setting
from .base import Backbone, BackboneOutput


@dataclass(frozen=True)
class Channels(Settings):
    TITLE = "backbone"
    greyscale: bool = setting(False, "mlp: read the mean of the three colours, as on MNIST")


class Mlp(Backbone):
    """Features: the two hidden layers. The second is also the pooled feature."""

    NAME = "mlp"
    CAPTURABLE = True
    SETTINGS = [Width, Channels]
    DEFAULTS = {"width": 100}

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        self.greyscale, width = config.of(Channels).greyscale, config.of(Width).width
        self.fc1 = nn.Linear((1 if self.greyscale else 3) * config.of(Data).image_size ** 2, width)
        self.fc2 = nn.Linear(width, width)
        self.relu = nn.ReLU()
        self.classifier = nn.Linear(width, n_classes)
        for layer in (self.fc1, self.fc2, self.classifier):
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        if self.greyscale:  # by slices, because a mean over an axis of three is slow
            inputs = (inputs[:, 0] + inputs[:, 1] + inputs[:, 2]) / 3
        first = self.relu(self.fc1(inputs.flatten(1)))
        second = self.relu(self.fc2(first))
        return BackboneOutput(self.classifier(second), [first, second, second])
