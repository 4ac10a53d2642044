"""torchvision's EfficientNet-B2, with the BatchNorm and dropout settings of the authors' release."""

from functools import partial

from torch import Tensor, nn

from ..config.config import Config
from .base import Backbone, BackboneOutput

_TAPPED_BLOCKS = (1, 4, 7, 11, 15, 20)


class EfficientNetB2(Backbone):
    """Features: the stem, blocks 1, 4, 7, 11, 15 and 20, the head, and the pooled feature."""

    NAME = "efficientnet-b2"
    CAPTURABLE = True

    def __init__(self, n_classes: int, config: Config) -> None:
        from torchvision.models import efficientnet_b2

        super().__init__(n_classes, config)
        net = efficientnet_b2(
            num_classes=n_classes,
            dropout=0.3,
            stochastic_depth_prob=0.2,
            norm_layer=partial(nn.BatchNorm2d, momentum=0.01, eps=1e-3),
        )
        stem, *stages, head = net.features
        self.stem, self.head = nn.Sequential(*list(stem)[:2]), nn.Sequential(*list(head)[:2])
        self.blocks = nn.ModuleList(block for stage in stages for block in stage)
        self.activation = nn.SiLU()
        self.dropout = nn.Dropout(net.classifier[0].p)
        self.classifier = net.classifier[1]
        # The authors' network keeps torch's default initialisation; torchvision replaces it.
        for module in self.modules():
            if isinstance(module, nn.Conv2d | nn.Linear):
                module.reset_parameters()

    def forward(self, inputs: Tensor) -> BackboneOutput:
        stem = self.stem(inputs)
        maps = self.activation(stem)
        features = [maps]
        for index, block in enumerate(self.blocks):
            maps = block(maps)
            if index in _TAPPED_BLOCKS:
                features.append(maps)
        head = self.head(maps)
        # A block ends in a linear projection, so its output is its own pre-activation.
        preactivations = [stem, *features[1:], head] if self.keep_preactivations else []
        features.append(self.activation(head))
        features.append(features[-1].mean((2, 3)))
        return BackboneOutput(self.classifier(self.dropout(features[-1])), features, preactivations)

    def dropout_sites(self) -> list[nn.Module]:
        return [block.get_submodule("block") for block in self.blocks if block.use_res_connect]
