"""The networks of timm (PyTorch Image Models)."""

import copy
import functools
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ...utils.errors import UserError, unknown
from ...utils.system import hub
from ...utils.system.installed import require_libraries
from .wrapper import LibraryNet

_VITS = (
    "vision_transformer",
    "vision_transformer_hybrid",
    "vision_transformer_relpos",
    "deit",
    "beit",
    "eva",
)


class TimmNet(LibraryNet):
    DESCRIPTION: ClassVar[Any]

    body: Any

    @classmethod
    def normalisation(cls) -> tuple[Sequence[float], Sequence[float]]:
        return cls.DESCRIPTION.mean, cls.DESCRIPTION.std

    @classmethod
    def hub_weights(cls) -> Path:
        repository = cls.DESCRIPTION.hf_hub_id
        if not repository:
            url = cls.DESCRIPTION.url
            return hub.fetch_weights(url) if url else super().hub_weights()
        try:
            return hub.fetch(repository, cls.DESCRIPTION.hf_hub_filename or "model.safetensors", "model")
        except OSError as error:
            raise UserError(
                f"cannot download {repository}: {error}. Fetch it, and name it with --pretrained."
            ) from error

    def build(self) -> None:
        import timm

        options: dict[str, Any] = {"img_size": self.input_size} if self.DESCRIPTION.fixed_input_size else {}
        self.body = timm.create_model(self.ARCHITECTURE, num_classes=0, **options)
        classifier = self.DESCRIPTION.classifier
        heads: Sequence[str] = [classifier] if isinstance(classifier, str) else classifier
        self.foreign_classifier, self._other_heads = heads[0], heads[1:]
        self._positions: Sequence[int] | None = None

    def run_body(self, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
        if self.described["keeps_class_token"] and getattr(self.body, "num_prefix_tokens", None):
            last, pairs = self.body.forward_intermediates(
                inputs, self._positions, return_prefix_tokens=True, output_fmt="NLC"
            )
            # timm gives the patches and then the class token, which comes first in the sequence.
            layers = [torch.cat(pair[::-1], 1) if isinstance(pair, tuple) else pair for pair in pairs]
        elif hasattr(self.body, "forward_intermediates"):
            last, layers = self.body.forward_intermediates(inputs, self._positions)
        else:
            last = self.body.forward_features(inputs)
            layers = [last]
        return layers, self.body.forward_head(last, pre_logits=True)

    def keep_layers(self, positions: Sequence[int]) -> None:
        self._positions = list(positions)

    def own_names(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """As timm's own loader takes them: from JAX, in their authors' names, or for another input size."""
        if any(key.startswith("body.") for key in weights):
            return dict(weights)
        adapt = getattr(sys.modules[type(self.body).__module__], "checkpoint_filter_fn", None)
        try:
            if any("/" in key for key in weights):
                weights = self._from_jax(weights)
            elif adapt:
                weights = adapt(dict(weights), self.body)
        except (AssertionError, AttributeError, KeyError, RuntimeError, ValueError) as error:
            raise UserError(f"the weights do not fit {self.NAME}: {error!r}. Check --backbone.") from error
        # A distilled network has a second classifier.
        heads = tuple(f"{name}." for name in self._other_heads)
        return super().own_names({key: value for key, value in weights.items() if not key.startswith(heads)})

    def _from_jax(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        with tempfile.TemporaryDirectory() as folder:
            arrays: dict[str, Any] = {key: value.numpy() for key, value in weights.items()}
            path = f"{folder}/weights.npz"
            np.savez(path, **arrays)
            loaded = copy.deepcopy(self.body)
            loaded.load_pretrained(path)
        return loaded.state_dict()


@functools.cache
def backbone(name: str) -> type[LibraryNet]:
    """`name` is one of timm's, with or without the tag of its weights."""
    require_libraries(f"timm:{name}", "timm", "safetensors")
    import timm

    if ":" in name or not timm.is_model(name):
        raise unknown("timm network", name, timm.list_models())
    try:
        description = timm.models.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    except RuntimeError as error:
        raise UserError(f"--backbone timm:{name}: {error}") from error
    # With the tag spelt out, a run means the same weights when timm changes its default.
    name = f"{name.partition('.')[0]}.{description.tag}" if description.tag else name
    side, is_vit = description.input_size[-1], timm.models.is_model_in_modules(name, _VITS)
    return TimmNet.variant(
        f"timm:{name}", name, side, DESCRIPTION=description, described={"keeps_class_token": is_vit}
    )
