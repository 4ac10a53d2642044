"""A run as its checkpoint holds it."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ...config import history
from ...config.config import Config
from ...config.layers import FLAG, SAVED
from ...datasets.utils.tasks import Problem
from ...models.utils import hook_state
from ...models.utils.continual_model import ContinualModel
from ...utils.errors import UserError, reraise_lack, some
from ...utils.source_code import find_changed_files
from ...utils.system.console import warn
from ...utils.system.files import check_format
from ..building import plugin_code
from ..building.model import build_model
from ..building.resolve import resolve, settings_taken
from . import checkpoint
from .calibration import Calibration
from .migrations import migrated_checkpoint, migrated_description
from .position import Position

# `plugin` is among them because a file must never decide what code runs.
_NOT_INHERITED = ("plugin", "run_dir", "resume", "device", "code_optimization", "accept_code_changes")
_BUFFER_KEYS = {"buffer.images", "buffer.labels", "buffer.logits"}
_STATE = ("problem", "position", "finished", "model", "arithmetic", "calibration", "random")


@dataclass(frozen=True)
class SavedRun:
    description: dict[str, Any]
    """What run.json holds."""
    problem: Problem
    position: Position
    finished: bool
    model: dict[str, Any]
    """The weights, the optimiser, the loss scaler, the model's random streams and what its hooks have set."""
    arithmetic: dict[str, int] | None
    """None if the run's early steps were not counted."""
    calibration: Calibration
    """Empty until the run has ended."""
    random: Any
    """The state of torch's generators."""
    path: Path = Path()
    written: int = 0
    """The time of the file that was read, in nanoseconds."""

    @classmethod
    def open(cls, location: str | Path) -> "SavedRun":
        """A run folder, or a checkpoint file."""
        path = checkpoint.locate(location)
        written = path.stat().st_mtime_ns
        return replace(cls.from_content(path, checkpoint.read_tensors(path)), written=written)

    @classmethod
    def from_content(cls, path: Path, content: Any) -> "SavedRun":
        check_format(path, content, checkpoint.FORMAT)
        content = migrated_checkpoint(content)
        description = {key: value for key, value in content.items() if key not in _STATE}
        description = migrated_description(description, content["position"]["epochs"])
        state = {key: content[key] for key in _STATE}
        state.update(
            model=_pad_buffer(state["model"]),
            problem=Problem(**state["problem"]),
            position=Position(**state["position"]),
            calibration=Calibration(**state["calibration"]),
        )
        return cls(description, **state, path=path)

    def is_content_of(self, path: Path) -> bool:
        return (self.path, self.written) == (path, path.stat().st_mtime_ns)

    def save(self, path: Path, keep_old_as: Path | None = None) -> None:
        content = self.description | {key: getattr(self, key) for key in _STATE}
        content.update(
            format=checkpoint.FORMAT,
            model=_trim_buffer(self.model),
            problem=vars(self.problem),
            position=asdict(self.position),
            calibration=vars(self.calibration),
        )
        checkpoint.save(path, content, keep_old_as)

    def trained_model(self, config: Config) -> ContinualModel:
        """On the CPU. `config` is this run's, from `saved_config`."""
        stored_code = self.description["code"]
        edited = find_changed_files(stored_code, plugin_code.get_code_digests(config, file_names=stored_code))
        if edited:
            warn(f"{some(edited)} has been edited since this run was trained.")
        model = build_model(config, self.problem)
        try:
            hook_state.load_grown(model, self.model["weights"])
        except RuntimeError as error:
            reraise_lack(error)
            raise UserError(
                f"{self.path} does not fit the model as it is built. If a hook adds modules, make them in"
                f" __init__ instead. {error}"
            ) from error
        hook_state.set_plain_attributes(model, self.model["attributes"])
        return model


def _trim_buffer(state: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the rows of the replay buffer that hold no image yet."""
    weights = copy.copy(state["weights"])
    used_count = weights.get("buffer._extra_state")
    unused_count = (
        max(0, len(weights["buffer.images"]) - used_count)
        if weights.keys() >= _BUFFER_KEYS and used_count is not None
        else 0
    )
    if unused_count:
        weights.update({key: weights[key][:used_count].clone() for key in _BUFFER_KEYS})
    return {**state, "weights": weights, "unused_buffer_rows": unused_count}


def _pad_buffer(state: dict[str, Any]) -> dict[str, Any]:
    weights, unused_count = state["weights"], state.pop("unused_buffer_rows")
    for key in _BUFFER_KEYS if unused_count else ():
        weights[key] = torch.cat(
            [weights[key], weights[key].new_zeros(unused_count, *weights[key].shape[1:])]
        )
    return state


def saved_config(description: Mapping[str, Any], given: Mapping[str, Any]) -> Config:
    """The given settings, with those of a stored run for the rest."""
    kept = {name: value for name, value in description["config"].items() if name not in _NOT_INHERITED}
    taken = settings_taken(kept | dict(given))
    kept = {name: value for name, value in history.completed(kept, taken).items() if name in taken}
    config = resolve(kept | dict(given))
    if "backbone_files" in description and hasattr(config.parts.backbone, "as_stored"):
        backbone = config.parts.backbone.as_stored(description["backbone_files"])
        config = replace(config, parts=config.parts._replace(backbone=backbone))
    origins = {
        name: SAVED if origin == FLAG and name not in given else origin
        for name, origin in config.origins.items()
    }
    return replace(config, borrowed=description["config"].get("borrowed", {}), origins=origins)
