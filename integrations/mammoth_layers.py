"""The layers that the HSIC terms read in each of Mammoth's networks."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..utils.errors import UserError, some
from ..utils.layer_tap import LayerDidNotRun, LayerTap

_MOST_TRANSFORMER_BLOCKS = 5
_HOW_TO_NAME = "Name the layers with --hsic_layers A,B,C, the pooled feature last."


def _of_resnet(net: Any) -> list[str]:
    stages = [name for name, _ in net.named_children() if re.fullmatch(r"layer\d+", name)]
    last = next((name for name in ("classifier", "linear", "fc") if hasattr(net, name)), "classifier")
    return ["layer1:input", *stages, f"{last}:input"]


def _of_efficientnet(net: Any) -> list[str]:
    blocks = [f"_blocks.{index}" for index in (1, 4, 7, 11, 15, 20) if index < len(net._blocks)]
    return ["_blocks.0:input", *blocks, "_avg_pooling:input", "_avg_pooling"]


def _of_vit(net: Any) -> list[str]:
    parts = np.array_split(np.arange(len(net.blocks)), min(_MOST_TRANSFORMER_BLOCKS, len(net.blocks)))
    return [*(f"blocks.{part[-1]}" for part in parts), "fc_norm"]


def _of_mlp(net: Any) -> list[str]:
    hidden = [f"_features.{index}" for index, layer in enumerate(net._features) if isinstance(layer, nn.ReLU)]
    return [*hidden, *hidden[-1:]]


_LAYERS: dict[str, Callable[[Any], list[str]]] = {
    "ResNet": _of_resnet,
    "ResNet32": _of_resnet,
    "ResNet50": _of_resnet,
    "EfficientNet": _of_efficientnet,
    "VisionTransformer": _of_vit,
    "MNISTMLP": _of_mlp,
    "BaseMNISTMLP": _of_mlp,
}
"""By the name of the network's class, or of one of its bases. The pooled feature comes last."""


def tap_on(net: nn.Module, names: Sequence[str]) -> LayerTap:
    """On the layers of `names`, or else on those of the table."""
    if isinstance(net, nn.DataParallel | DistributedDataParallel) or type(net).__name__ == "OptimizedModule":
        raise UserError("the *_dualhsic models do not work with Mammoth's -O 3 or --distributed.")
    if names:
        return LayerTap(net, names)
    try:
        layers_of = next(_LAYERS[cls.__name__] for cls in type(net).__mro__ if cls.__name__ in _LAYERS)
        return LayerTap(net, layers_of(net), copies=False)
    except (StopIteration, AttributeError, UserError):  # a fork may have changed the class
        modules = some((name for name, _ in net.named_children()), 20)
        raise UserError(
            f"DualHSIC does not know the layers of {type(net).__name__}. {_HOW_TO_NAME} Its modules are"
            f" {modules}."
        ) from None


def require_unary_forward(net: nn.Module) -> None:
    try:
        inspect.signature(net.forward).bind(None)
    except TypeError as error:
        raise UserError(
            f"DualHSIC calls {type(net).__name__}.forward with the images alone, which fails: {error}."
            " Give its other parameters default values."
        ) from None


def with_flat_pooled(features: Sequence[Tensor]) -> list[Tensor]:
    *maps, pooled = features
    is_one_pixel = pooled.dim() == 4 and pooled.shape[2:] == (1, 1)
    return [*maps, pooled.flatten(1) if is_one_pixel else pooled]


def features_of(net: nn.Module, names: Sequence[str], inputs: Tensor) -> list[Tensor]:
    """Those of a pass of our own."""
    with tap_on(net, names) as tap:
        try:
            _, features = tap(inputs)
        except LayerDidNotRun:
            raise UserError(
                f"some of {some(tap.layers)} do not run in a pass of {type(net).__name__}. {_HOW_TO_NAME}"
            ) from None
    if features[0] is inputs:
        raise UserError(f"in this {type(net).__name__}, {tap.layers[0]} is the image itself. {_HOW_TO_NAME}")
    return with_flat_pooled(features)
