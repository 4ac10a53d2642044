"""What a run starts from: nothing, given weights, or a checkpoint whose settings it must repeat."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..backbone.base import Backbone
from ..config import history
from ..config.config import Config
from ..config.general import Experiment, Optimisation, Output
from ..config.own_images import Extension
from ..config.setting import declared
from ..datasets.reading.layouts.source import WrongDataset
from ..datasets.utils.file_benchmark import NothingFound
from ..datasets.utils.tasks import Tasks
from ..models.utils.continual_model import ContinualModel
from ..utils import on_demand
from ..utils.errors import UserError
from .building import own_images
from .building.resolve import resolve
from .pretrained import location_of, read_weights, start_from, weights_fingerprint
from .storage import checkpoint, run_files, run_folder
from .storage.migrations import advice_after_misreading
from .storage.saved_run import SavedRun, saved_config


def load_tasks(config: Config, continued: SavedRun | None = None) -> Tasks:
    """The tasks of a new run, or of the stored run `continued`."""
    if continued and continued.description.get("may_have_misread"):
        try:
            tasks = _tasks_by_own_images(config, continued)
        except UserError as error:
            raise UserError(f"{error}\n{advice_after_misreading(continued.path)}") from error
    else:
        tasks = _tasks_as_published(config) or _tasks_by_own_images(config, continued)
    backbone = config.parts.backbone
    normalisation = backbone.normalisation() if issubclass(backbone, Backbone) else None
    if normalisation is None:
        return tasks
    mean, std = normalisation
    return replace(tasks, problem=replace(tasks.problem, mean=list(mean), std=list(std)))


def _tasks_as_published(config: Config) -> Tasks | None:
    """None unless this is a plain run on a benchmark, in a layout that it knows and with a test split."""
    if own_images.is_asked_for(config):
        return None
    try:
        tasks = config.parts.dataset(config).tasks()
    except (NothingFound, WrongDataset):
        return None
    return tasks if len(tasks.source.test_labels) else None


def _tasks_by_own_images(config: Config, continued: SavedRun | None) -> Tasks:
    benchmark = own_images.full_benchmark(config)
    return benchmark.tasks_again(continued.problem, continued.description) if continued else benchmark.tasks()


@dataclass(frozen=True)
class Start:
    """What a run starts from."""

    config: Config
    continued: SavedRun | None = None
    """The checkpoint to go on from, if the run is not a new one."""

    def load_tasks(self) -> Tasks:
        return load_tasks(self.config, self.continued)

    def load_weights(self, model: ContinualModel) -> dict[str, Any]:
        """Give a new run the weights of --pretrained or --loadcheck. Returns what run.json says of them."""
        settings = self.config.of(Optimisation)
        location = settings.pretrained or settings.loadcheck
        if self.continued or not location:
            return {}
        return start_from(model, location, fresh_classifier=settings.pretrained is not None)


def start_of(given: Mapping[str, Any]) -> Start:
    """The settings of the run that these flags ask for, and the checkpoint that it goes on from."""
    if not given.get("extend"):
        start = resolve_start(given)
        if start.continued or not start.config.of(Extension).extend:
            return start
    return on_demand.load("start", "extension")(given)


def resolve_start(given: Mapping[str, Any]) -> Start:
    """`--run_dir D --resume` alone repeats the saved settings. A setting given with it must agree."""
    folder = folder_to_resume(given)
    if folder:
        return _resuming(folder, given)
    saved = find_run_to_continue(given["loadcheck"], given) if given.get("loadcheck") else None
    if saved:
        before = saved.description["config"] | {"pretrained": None, "stop_after": None}
        return Start(_continuing(saved.description | {"config": before}, given, saved.path), saved)
    return Start(resolve(given))


def folder_to_resume(given: Mapping[str, Any]) -> Path | None:
    """--run_dir, if it holds a run. Without --resume, that is refused."""
    output = {name: entry.parse(given[name]) for name, entry in declared(Output).items() if name in given}
    folder = Path(output["run_dir"]).expanduser() if output.get("run_dir") else None
    if folder is None or not run_folder.holds_run(folder):
        return None
    if not output.get("resume"):
        raise UserError(f"{folder} holds a run. Add --resume to continue it, or choose another --run_dir.")
    return folder


def _resuming(folder: Path, given: Mapping[str, Any]) -> Start:
    saved = SavedRun.open(folder) if checkpoint.newest(folder) else None
    description = run_folder.read_description(folder)
    if description is None:
        description = copy.deepcopy((saved or SavedRun.open(folder)).description)
    if (folder / run_files.RESULT).exists():  # it has made its stop, so resuming means going on
        description["config"]["stop_after"] = None
    config = _continuing(description, given, folder)
    loadcheck = config.of(Optimisation).loadcheck
    if loadcheck and not saved:
        saved = find_run_to_continue(loadcheck, config.values)
    return Start(config, saved)


def find_run_to_continue(location: str, given: Mapping[str, Any]) -> SavedRun | None:
    """None for a state dict, or for a checkpoint of another model or dataset: those give only weights."""
    path = checkpoint.locate(location)
    content = checkpoint.read_tensors(path)
    if not checkpoint.is_checkpoint(content):
        return None
    saved = SavedRun.from_content(path, content)
    before = history.identity(saved.description["config"], declared(Experiment))
    names = {name: before[name] for name in ("model", "addons", "dataset")}
    if_not_given = names | {"plugin": ()}
    if "model" in given:
        if_not_given["addons"] = ()
    chosen = resolve({name: given.get(name, value) for name, value in if_not_given.items()})
    return saved if all(chosen.values[name] == value for name, value in names.items()) else None


def _continuing(saved: Mapping[str, Any], given: Mapping[str, Any], place: Path) -> Config:
    """The settings of the stored run. A given one that would make it another experiment is refused."""
    before = dict(saved["config"])
    if given.get("code_optimization"):  # the flags that it stands for must not be filled in from the file
        before = {name: value for name, value in before.items() if name not in ("tf32", "amp", "compile")}
    config = saved_config({**saved, "config": before}, given)
    changes = run_folder.differences(config, saved["config"])
    if "preset" in given and config.of(Experiment).preset != saved["config"]["preset"]:
        changes.append(f"--preset was {saved['config']['preset'] or 'none'}")
    if given.get("pretrained"):
        weights = read_weights(location_of(str(given["pretrained"]), config.parts.backbone)).tensors
        if weights_fingerprint(weights) != saved["initial_weights"]:
            changes.append(f"--pretrained {given['pretrained']} is not what the run started from")
    if changes:
        raise UserError(
            f"the run in {place} has other settings: {'; '.join(changes)}. "
            "Drop those flags to continue it, or start a new run in another --run_dir."
        )
    return config
