"""`pretrain`: joint training on Tiny ImageNet, in a folder that the same command resumes."""

import itertools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config import history
from ..config.config import Config
from ..config.setting import Settings, setting
from ..training.building.resolve import resolve
from ..utils.errors import UserError
from ..utils.system.console import tell, warn
from .parsing import Parser, take_group
from .train import Preview, show_settings, train
from .training_flags import add_training_flags, given_settings

_IMPLIED = {"model": "joint", "dataset": "tinyimg-pretraining"}


@dataclass(frozen=True)
class Pretrain(Settings):
    TITLE = "output"
    out: str | None = setting(
        None,
        "the folder, with a number added if it holds a run with other settings; "
        "none: <base_path>/pretrained/<backbone>-<width>",
    )


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "pretrain [FLAGS]",
        "Pre-train ResNet-18 on Tiny ImageNet at 32×32, as the paper does. Repeat the command to resume it.",
    )
    parser.add_settings([Preview, Pretrain])
    add_training_flags(parser, arguments, _IMPLIED)
    words = parser.read(arguments)
    preview, own = take_group(words, Preview), take_group(words, Pretrain)
    given = _IMPLIED | given_settings(parser, words)
    config = resolve({**given, "resume": False})
    if "run_dir" not in given:
        name = "-".join(str(config.values[key]) for key in ("backbone", "width") if key in config.values)
        given["run_dir"] = _matching_folder(
            own.out or str(Path(config.values["base_path"]) / "pretrained" / name), config
        )
    elif own.out:
        raise UserError("--out and --run_dir set the same thing. Drop one.")
    else:
        _require_same_settings(given["run_dir"], config)
    if preview.dry_run:
        show_settings({**given, "resume": True})
        return
    train({**given, "resume": True})
    tell(f"Start any model from it with --pretrained {shlex.quote(str(given['run_dir']))}")


def _changes(folder: str, config: Config) -> str:
    """Unlike `--resume`, this takes no setting from the folder: a trial must not pass for the real run."""
    from ..training.storage.run_folder import read_description

    saved = read_description(Path(folder).expanduser())
    return "; ".join(history.changes(saved["config"], config.values, config.settings)) if saved else ""


def _require_same_settings(folder: str, config: Config) -> None:
    changes = _changes(folder, config)
    if changes:
        raise UserError(
            f"the run in {folder} has other settings: {changes}. Repeat its flags to continue it, "
            "or choose another --run_dir."
        )


def _matching_folder(first: str, config: Config) -> str:
    """`first`, or else the same with a number, so that the folder holds no run with other settings."""
    folder = first
    for number in itertools.count(2):
        changes = _changes(folder, config)
        if not changes:
            break
        warn(f"{folder} is left alone, because its run has other settings: {changes}.")
        folder = f"{first}_{number}"
    return folder
