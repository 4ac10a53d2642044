"""`predict`: label images with a trained model."""

import csv
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..config.setting import Settings, setting
from ..utils.errors import UserError
from ..utils.system.text import printable
from .parsing import Parser, take_group


@dataclass(frozen=True)
class Predict(Settings):
    TITLE = "the model"
    device: str = setting("auto", "auto, cpu, mps, cuda, cuda:N or N")
    classifier: str | None = setting(None, "none: the run's own")
    plugin: tuple[str, ...] = setting((), "the plugin files that the run was trained with")


@dataclass(frozen=True)
class _Answers(Settings):
    TITLE = "predict"
    unknown: bool = setting(False, "answer unknown for an image that is like none of the classes")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "predict RUN_DIR IMAGES... [FLAGS]",
        "Print each image's path, class name and probability, separated by tabs.",
    )
    parser.add_argument("run", metavar="RUN_DIR", help="a run folder or a checkpoint file")
    parser.add_argument("images", metavar="IMAGES", nargs="+", help="image files, or folders to search")
    parser.add_settings([_Answers, Predict])
    words = parser.read(arguments)
    settings, unknown = take_group(words, Predict), take_group(words, _Answers).unknown

    from ..training.storage.trained import load_model

    paths = [path for name in words["images"] for path in _images_at(name)]
    model = load_model(words["run"][0], settings.device, settings.plugin, settings.classifier)
    table = csv.writer(sys.stdout, delimiter="\t", lineterminator="\n")
    for path, (name, probability) in zip(paths, model.predict(paths, unknown=unknown), strict=True):
        shown = path.encode(errors="backslashreplace").decode()
        table.writerow([printable(shown), printable(name), f"{probability:.4f}"])


def _images_at(name: str) -> list[str]:
    from ..datasets.reading.file_tree import DiskFolder
    from ..datasets.reading.layouts.class_folders import images_in

    if not Path(name).is_dir():
        return [name]
    found = [file.path for file in images_in(DiskFolder(Path(name)))]
    if not found:
        raise UserError(f"the folder {name} has no images.")
    return found
