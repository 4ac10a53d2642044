"""What a network must offer."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..config.config import Config
from ..config.setting import Settings
from ..utils.arithmetic import Arithmetic
from ..utils.errors import UserError


class BackboneOutput(NamedTuple):
    """What a `Backbone` returns for a batch of n images.

    Attributes:
        logits: Of shape (n, classes).
        features: Feature maps (n, channels, h, w) from first to last, and then the pooled feature (n, d).
        preactivations: With `keep_preactivations`, the maps before their non-linearity. Without them, LiDER
            uses `features`.

    Example:
        return BackboneOutput(self.classifier(pooled), [first_map, second_map, pooled])
    """

    logits: Tensor
    features: Sequence[Tensor]
    preactivations: Sequence[Tensor] = ()


class Backbone(nn.Module):
    """A network. A subclass implements `forward`, and calls its last layer `classifier`.

    Args:
        n_classes: The number of logits.
        config: The run's settings.

    Example:
        @register_backbone
        class Tiny(Backbone):
            NAME = "tiny"

            def __init__(self, n_classes, config):
                super().__init__(n_classes, config)
                self.convolution = nn.Conv2d(3, 16, 3)
                self.classifier = nn.Linear(16, n_classes)

            def forward(self, inputs):
                maps = self.convolution(inputs).relu()
                pooled = maps.mean((2, 3))
                return BackboneOutput(self.classifier(pooled), [maps, pooled])
    """

    NAME: ClassVar[str]
    SETTINGS: ClassVar[list[type[Settings]]] = []
    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    CAPTURABLE: ClassVar[bool] = False
    """Whether a CUDA graph can replay `forward`, and several passes can run at once. For that, it must
    read no Python value that changes, and change no state but BatchNorm's. It is not inherited."""

    keep_preactivations = False
    is_frozen = False
    arithmetic: Arithmetic | None = None

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__()

    @classmethod
    def normalisation(cls) -> tuple[Sequence[float], Sequence[float]] | None:
        """The mean and standard deviation that the network expects, in place of the dataset's."""
        return None

    @classmethod
    def hub_weights(cls) -> Path:
        """The file of `--pretrained hub`, downloaded if need be."""
        raise UserError(
            f"the backbone {cls.NAME} has no published weights. Try --backbone torchvision:resnet18 or"
            " timm:NAME."
        )

    def own_names(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A state dict of the library that the network comes from, under this class's names."""
        return dict(weights)

    def train(self, mode: bool = True) -> Any:
        """A frozen network keeps its BatchNorm statistics too, and drops nothing out."""
        return super().train(mode and not self.is_frozen)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        # Here and not in a hook, which torch.compile would trace.
        inputs = next(iter((*arguments, *named.values())), None)
        if self.arithmetic is not None and isinstance(inputs, Tensor):
            with_backward = torch.is_grad_enabled() and not self.is_frozen
            self.arithmetic.count_pass(len(inputs), with_backward)
        return super().__call__(*arguments, **named)

    def forward(self, inputs: Tensor) -> BackboneOutput:
        """Return the logits and the features of normalised RGB images, of shape (n, 3, side, side)."""
        raise NotImplementedError

    def dropout_sites(self) -> list[nn.Module]:
        """The layers whose outputs stable SGD drops out."""
        return [module for module in self.modules() if isinstance(module, nn.ReLU | nn.SiLU | nn.GELU)]
