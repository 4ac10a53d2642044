"""ResNet-18 with the CIFAR stem (He et al., 2016). Parameters are named as in Mammoth's state dicts."""

from torch import Tensor, nn

from ..config.config import Config
from ..config.general import Width
from .base import Backbone, BackboneOutput


def _convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = _convolution(inputs, outputs, 3, stride), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = _convolution(outputs, outputs, 3), nn.BatchNorm2d(outputs)
        self.relu = nn.ReLU(inplace=True)
        self.shortcut = nn.Sequential()
        if stride > 1:
            self.shortcut = nn.Sequential(_convolution(inputs, outputs, 1, stride), nn.BatchNorm2d(outputs))

    def forward(self, maps: Tensor, preactivations: list[Tensor] | None = None) -> Tensor:
        total = self.bn2(self.conv2(self.relu(self.bn1(self.conv1(maps)))))
        total += self.shortcut(maps)
        if preactivations is not None:
            preactivations.append(total.clone())
        return self.relu(total)


class ResNet18(Backbone):
    """Features: the stem, the four stages, and the pooled feature."""

    NAME = "resnet18"
    CAPTURABLE = True
    SETTINGS = [Width]

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        width = config.of(Width).width
        self.conv1, self.bn1 = _convolution(3, width, 3), nn.BatchNorm2d(width)
        self.layer1 = self._stage(width, width, 1)
        self.layer2 = self._stage(width, 2 * width, 2)
        self.layer3 = self._stage(2 * width, 4 * width, 2)
        self.layer4 = self._stage(4 * width, 8 * width, 2)
        self.classifier = nn.Linear(8 * width, n_classes)

    @staticmethod
    def _stage(inputs: int, outputs: int, stride: int) -> nn.ModuleList:
        return nn.ModuleList([Block(inputs, outputs, stride), Block(outputs, outputs, 1)])

    def forward(self, inputs: Tensor) -> BackboneOutput:
        stem = self.bn1(self.conv1(inputs))
        preactivations = [stem.clone()] if self.keep_preactivations else None
        features = [stem.relu_()]
        for first, second in (self.layer1, self.layer2, self.layer3, self.layer4):
            features.append(second(first(features[-1]), preactivations))
        features.append(features[-1].mean((2, 3)))
        return BackboneOutput(self.classifier(features[-1]), features, preactivations or ())
