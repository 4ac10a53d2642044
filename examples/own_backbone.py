"""A backbone: python main.py --plugin examples/own_backbone.py --backbone two-layers"""

from torch import Tensor, nn

from dualhsic import Backbone, BackboneOutput, Config, register_backbone


@register_backbone
class TwoLayers(Backbone):
    NAME = "two-layers"

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        self.first = nn.Sequential(nn.Conv2d(3, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU())
        self.second = nn.Sequential(nn.Conv2d(16, 32, 5, stride=2), nn.BatchNorm2d(32), nn.ReLU())
        self.classifier = nn.Linear(32, n_classes)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        first = self.first(inputs)
        second = self.second(first)
        pooled = second.mean((2, 3))
        return BackboneOutput(self.classifier(pooled), [first, second, pooled])
