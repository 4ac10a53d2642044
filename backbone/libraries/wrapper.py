"""What the networks of other libraries share: resizing on the device, and a classifier of our own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...config.config import Config
from ...config.setting import Settings, setting
from ...utils.errors import UserError, reraise_lack
from ...utils.float_types import at_least_float32
from ..base import Backbone, BackboneOutput
from .repeatable import repeatable_gradients

_MOST_LAYERS = 5


@dataclass(frozen=True)
class InputSize(Settings):
    TITLE = "backbone"
    input_size: int = setting(
        224,
        "hf:*, timm:*, torchvision:*: images are resized to this side on the device",
        minimum=8,
        maximum=4096,
    )


def spread(layers: Sequence[Tensor]) -> list[int]:
    """The positions of the last map of each size, or of evenly spaced layers of a transformer."""
    last_of_size = {tuple(layer.shape[2:]): position for position, layer in enumerate(layers)}
    if len(last_of_size) > 2:
        return sorted(last_of_size.values())[-_MOST_LAYERS:]
    if not layers:
        return []
    distances_from_last = {step * len(layers) // _MOST_LAYERS for step in range(_MOST_LAYERS)}
    return sorted(len(layers) - 1 - distance for distance in distances_from_last)


def _as_map(layer: Tensor) -> Tensor:
    """A transformer's patch tokens, which come last, laid out as the image is."""
    if layer.dim() != 3:
        return layer
    side = math.isqrt(layer.shape[1])
    return layer[:, -side * side :].mT.unflatten(2, (side, side))


class LibraryNet(Backbone):
    """Features: up to five layers, and what the library's own classifier would have read."""

    SETTINGS = [InputSize]
    ARCHITECTURE: ClassVar[str]
    described: ClassVar[dict[str, Any]]
    """What was found out about the network. A run saves it, and its network is built from that again."""

    body: nn.Module
    dropout = 0.0
    resampling = "bilinear"
    foreign_classifier: str
    """The name of the last layer in the library's state dicts."""

    def __init__(self, n_classes: int, config: Config) -> None:
        super().__init__(n_classes, config)
        self.input_size = config.of(InputSize).input_size
        try:
            self.build()
            with torch.no_grad():
                layers, pooled = self.eval().run_body(torch.zeros(1, 3, self.input_size, self.input_size))
        except (AssertionError, RuntimeError) as error:
            reraise_lack(error)
            raise UserError(
                f"{self.NAME} does not work at --input_size {self.input_size}: {error}"
            ) from error
        self.train()
        self.keep_layers(spread(layers))
        self.classifier = nn.Linear(pooled.shape[1], n_classes)

    @classmethod
    def variant(cls, name: str, architecture: str, side: int, **more: object) -> type["LibraryNet"]:
        """The class of one of the library's networks."""
        own = {"NAME": name, "ARCHITECTURE": architecture, "__module__": cls.__module__, **more}
        return type(architecture, (cls,), {"DEFAULTS": {"input_size": side, "image_size": side}, **own})

    @classmethod
    def as_stored(cls, described: Mapping[str, Any]) -> type["LibraryNet"]:
        """The class of a stored run's network."""
        return type(cls.__name__, (cls,), {"described": dict(described), "__module__": cls.__module__})

    def build(self) -> None:
        """Set `body` and `foreign_classifier`."""
        raise NotImplementedError

    def run_body(self, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
        """The layers' outputs, and the pooled feature."""
        raise NotImplementedError

    def keep_layers(self, positions: Sequence[int]) -> None:
        """From now on, `run_body` gives only these of its layers."""
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> BackboneOutput:
        if inputs.shape[-1] != self.input_size:
            shrinks = inputs.shape[-1] > self.input_size
            size = (self.input_size,) * 2
            resized = F.interpolate(at_least_float32(inputs), size, mode=self.resampling, antialias=shrinks)
            inputs = resized.to(inputs.dtype)
        with repeatable_gradients(inputs.device):
            layers, pooled = self.run_body(inputs)
        logits = self.classifier(F.dropout(pooled, self.dropout, self.training))
        maps = [_as_map(layer) for layer in layers] if self.keep_preactivations else ()
        return BackboneOutput(logits, [*layers, pooled], maps)

    def own_names(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if any(key.startswith("body.") for key in weights):
            return dict(weights)
        head = f"{self.foreign_classifier}."
        return {
            f"classifier.{key.removeprefix(head)}" if key.startswith(head) else f"body.{key}": value
            for key, value in weights.items()
        }
