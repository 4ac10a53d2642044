"""`inspect`: show how a dataset is understood, without training."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...commands.parsing import Parser, take_group
from ...config.config import Config
from ...config.general import Data
from ...config.setting import Settings, setting
from ...training.building.resolve import resolve
from ...utils.errors import UserError
from ...utils.system.console import tell, warn
from ...utils.system.files import make_folder
from ..settings import Reading

if TYPE_CHECKING:
    from ...datasets.utils.tasks import Tasks


_WITH_LAYOUTS_OF_THEIR_OWN = ("seq-cifar10", "seq-cifar100", "seq-miniimagenet", "seq-tinyimg", "seq-mnist")


@dataclass(frozen=True)
class Inspect(Settings):
    TITLE = "inspect"
    out: str | None = setting(
        None, "folder for the contact sheets; none: <base_path>/inspect/<the data's name>"
    )
    save: str | None = setting(
        None, "write the manifest to this new CSV file: each image's path, class and split"
    )


@dataclass(frozen=True)
class Source(Settings):
    TITLE = "inspect"
    dataset: str = setting("seq-folder", "the benchmark that the files are, if they are one")
    base_path: str = setting("data", "folder for caches")
    seed: int = setting(0, "seed of the validation set and the class order")
    plugin: tuple[str, ...] = setting((), "Python files that register your own datasets")


def main(arguments: Sequence[str]) -> None:
    parser = Parser(
        "inspect PATH [FLAGS]", "Print the layout, the classes and the splits, and draw images of each class."
    )
    parser.add_argument("path", metavar="PATH", help="a folder, an archive, a table or a file of arrays")
    parser.add_settings([Inspect, Source, Data, Reading])
    words = parser.read(arguments)
    path, settings = words.pop("path")[0], take_group(words, Inspect)
    given = parser.values(words)

    import numpy as np

    from ...training.building.own_images import full_benchmark
    from ...training.overview import omissions, overview
    from ..pictures import contact_sheets

    if settings.save:
        target = Path(settings.save).expanduser()
        if target.exists():
            raise UserError(f"--save {target} exists already, and may have your edits. Choose another name.")
        make_folder(target.parent, "--save")
        config = resolve({"dataset": "seq-folder", **given, "data_path": path})
        benchmark = full_benchmark(config)
        if not hasattr(benchmark, "save_manifest"):
            raise UserError(f"a manifest lists image files, and {benchmark.NAME} has none.")
        benchmark.save_manifest(target)
    config, tasks = _load({**given, "data_path": path})
    tell(f"Dataset: {config.values['dataset']}.", *overview(tasks, config))
    names, problem = tasks.problem.class_names, tasks.problem
    width = max(map(len, ["class", *names]))
    tell(f"\n{'class':<{width}}  task  training  evaluation")
    totals = (np.bincount(part.labels, minlength=len(names)) for part in (tasks.train, tasks.evaluation))
    for label, counts in enumerate(zip(*totals, strict=True)):
        task = "all" if problem.domains else 1 + np.searchsorted(problem.task_ends, label, side="right")
        tell(f"{names[label]:<{width}}  {task:>4}  {counts[0]:>8}  {counts[1]:>10}")
    for omission in omissions(tasks):
        warn(omission)
    out = Path(
        settings.out or Path(config.values["base_path"], "inspect", Path(path).resolve().name)
    ).expanduser()
    make_folder(out, "--out")
    tell("Contact sheets:", *(f"  {path}" for path in contact_sheets(tasks, out)))


def _load(given: Mapping[str, Any]) -> tuple[Config, "Tasks"]:
    """Files that are not the user's own images may be a benchmark's."""
    from ...datasets.utils.file_benchmark import NothingFound
    from ...training.start import load_tasks

    def as_dataset(name: str) -> tuple[Config, "Tasks"]:
        config = resolve({"dataset": name, **given})
        return config, load_tasks(config)

    def as_a_benchmark() -> tuple[Config, "Tasks"] | None:
        for name in () if "dataset" in given else _WITH_LAYOUTS_OF_THEIR_OWN:
            with contextlib.suppress(UserError):
                return as_dataset(name)
        return None

    # The benchmarks' Parquet files would also pass for the user's own.
    path = Path(given["data_path"]).expanduser()
    if any(path.rglob("*.parquet")) and (found := as_a_benchmark()):
        return found
    try:
        return as_dataset("seq-folder")
    except NothingFound:
        found = as_a_benchmark()
        if found:
            return found
        raise
