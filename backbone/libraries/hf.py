"""The vision models of transformers, from the Hugging Face hub or a folder. None of their code is run."""

import contextlib
import inspect
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...utils.errors import UserError, reraise_lack
from ...utils.system import hub
from . import hf_probing
from .wrapper import LibraryNet

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")
_PROCESSORS = ("preprocessor_config.json", "processor_config.json")
# Keys that would make the library fetch or run code, and the names of a classifier that we replace.
_DROPPED = re.compile(r"_.*|.*_implementation|auto_map|quantization_config|id2label|label2id")


def _harmless(entries: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if not _DROPPED.fullmatch(key)}


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """We report on the weights ourselves."""
    from transformers.utils import logging

    level, has_bar = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if has_bar:
            logging.enable_progress_bar()


class _HfNet(LibraryNet):
    DEFAULTS = {"pretrained": "hub"}
    NEEDS_LIBRARIES = ["transformers", "safetensors"]
    body: Any

    @classmethod
    def as_stored(cls, described: Mapping[str, Any]) -> type[LibraryNet]:
        """`described` has the model's JSON files by name. They are trusted no more than those on the hub."""
        return super().as_stored(json.loads(json.dumps(described), object_hook=_harmless))

    @classmethod
    def _file(cls, *names: str) -> Path:
        """The first of these that the model has."""
        folder = Path(cls.ARCHITECTURE).expanduser()
        if folder.is_dir():
            found = [folder / name for name in names if (folder / name).exists()]
            if found:
                return found[0]
            raise UserError(f"{folder} has no {names[0]}. Save the model and its image processor there.")
        repository, _, revision = cls.ARCHITECTURE.partition("@")
        if not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", repository):
            raise UserError(f"--backbone {cls.NAME} is neither a folder nor a name on the hub.")
        causes = []
        for name in names:
            try:
                return hub.fetch(repository, name, "model", revision or None)
            except OSError as error:
                causes.append(error)
        raise UserError(
            f"cannot get {names[0]} of {repository}: {causes[0]}. On a machine with a connection, run\n"
            f"  hf download {repository}{f' --revision {revision}' if revision else ''} --local-dir weights\n"
            "and bring that folder here. Then add --backbone hf:weights."
        )

    @classmethod
    def _json(cls, name: str) -> dict[str, Any]:
        if name not in cls.described:
            path = cls._file(name)
            try:
                cls.described[name] = dict(json.loads(path.read_bytes(), object_hook=_harmless))
            except (ValueError, TypeError) as error:
                raise UserError(f"{path} is damaged: {error}.") from error
        return cls.described[name]

    @classmethod
    @contextlib.contextmanager
    def _building(cls) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:  # each model checks its configuration in its own way
            reraise_lack(error)
            cause = str(error).split(". ")[0]
            raise UserError(f"transformers cannot build {cls.NAME} from its own code: {cause}.") from error

    @classmethod
    def _config(cls) -> Any:
        from transformers import AutoConfig

        with cls._building():
            return AutoConfig.for_model(**cls._json("config.json"))

    @classmethod
    def _preparation(cls) -> dict[str, Any]:
        if "preparation" not in cls.described:
            name = cls._file(*_PROCESSORS).name
            with _silenced():
                found = hf_probing.preparation({name: cls._json(name)}, cls._config(), cls.NAME)
            cls.described["preparation"] = found
        return cls.described["preparation"]

    @classmethod
    def normalisation(cls) -> tuple[Sequence[float], Sequence[float]]:
        return cls._preparation()["mean"], cls._preparation()["std"]

    @classmethod
    def hub_weights(cls) -> Path:
        path = cls._file(*_WEIGHTS)
        if path.suffix == ".json":
            for shard in set(cls._json(path.name)["weight_map"].values()):
                cls._file(shard)
        return path

    def build(self) -> None:
        from transformers import AutoModel

        config = self._config()
        config = getattr(config, "vision_config", config)
        config.mask_ratio = 0.0
        with self._building():
            self.body = AutoModel.from_config(config, trust_remote_code=False, dtype=torch.float32)
        if self.body.main_input_name != "pixel_values":
            raise UserError(f"{self.NAME} is no vision model.")
        if hasattr(getattr(self.body, "pooler", None), "dense"):  # ViT's, which its weights do not have
            self.body.pooler = None
        takes = inspect.signature(self.body.forward).parameters
        self._options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in takes else {}
        self._is_bgr = self._preparation()["is_bgr"]
        self.resampling = "bicubic" if self._preparation()["is_bicubic"] else "bilinear"
        if "averages_tokens" not in self.described:
            found = hf_probing.averages_tokens(self.body, self.input_size, self._options, self.NAME)
            self.described["averages_tokens"] = found
        self._averages_tokens = self.described["averages_tokens"]
        self._positions: Sequence[int] | None = None

    def run_body(self, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
        inputs = inputs.flip(1) if self._is_bgr else inputs
        output = self.body(inputs, output_hidden_states=True, **self._options)
        layers = [layer for layer in output.hidden_states or () if layer.dim() > 2]
        pooled = hf_probing.pooled_feature(output, self._averages_tokens)
        return [layers[n] for n in self._positions or range(len(layers))], pooled

    def keep_layers(self, positions: Sequence[int]) -> None:
        self._positions = list(positions)

    def own_names(self, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """transformers renames published weights as it loads them. What does not fit is named later."""
        if any(key.startswith("body.") for key in weights):
            return dict(weights)
        with _silenced():
            loaded, info = type(self.body).from_pretrained(
                None,
                config=self.body.config,
                state_dict=dict(weights),
                output_loading_info=True,
                ignore_mismatched_sizes=True,
                dtype=torch.float32,
            )
        own = self.body.state_dict().keys()
        given = own - set(info["missing_keys"])
        found = {key: value for key, value in loaded.state_dict().items() if key in given}
        found |= {key: torch.empty(shape) for key, shape, _ in info["mismatched_keys"]}
        # Other heads and towers are left out, but not further layers of our own kind.
        kinds = {re.sub(r"\d+", "", key) for key in own}
        others = (key.removeprefix(f"{self.body.base_model_prefix}.") for key in info["unexpected_keys"])
        found |= {key: torch.empty(0) for key in others if re.sub(r"\d+", "", key) in kinds}
        return {f"body.{key}": value for key, value in found.items()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """A run may come from a version of transformers that had other names for the weights."""
        start = f"{prefix}body."
        saved = [key for key in state if key.startswith(start)]
        if not {key.removeprefix(start) for key in saved} <= self.body.state_dict().keys():
            renamed = self.own_names({key.removeprefix(start): state.pop(key) for key in saved})
            state.update({prefix + key: value for key, value in renamed.items()})
        super()._load_from_state_dict(state, prefix, *others)


def backbone(name: str) -> type[LibraryNet]:
    """`name` is a folder, or owner/model with an optional @revision. Nothing is read until a run needs it."""
    return _HfNet.variant(f"hf:{name}", name, 224, described={})
