"""How a run starts that extends a finished one."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...config.config import Config
from ...config.general import Data, Experiment
from ...config.own_images import Extension
from ...config.setting import declared_in, show
from ...datasets.utils.tasks import Tasks
from ...models.joint import Joint
from ...models.utils.continual_model import ContinualModel
from ...models.xder import XDer
from ...models.xder_rpc import XderRpc
from ...training.building.declarations import groups_of
from ...training.building.own_images import full_benchmark
from ...training.pretrained import weights_fingerprint
from ...training.start import Start, folder_to_resume, resolve_start
from ...training.storage import run_folder
from ...training.storage.saved_run import SavedRun, saved_config
from ...utils.errors import UserError
from ..settings import Reading
from .inheritance import inherit
from .tasks import extended_tasks, learnt_problem

_DEPENDENTS = {
    "lr_scheduler": ("lr_milestones", "sched_multistep_lr_gamma"),
    "buffer_per_class": ("buffer_size", "buffer_policy"),
    "optimizer": ("optim_mom", "optim_nesterov", "muon_lr", "muon_later_factor"),
}
_PREPARATION = ("image_size", "augmentation", "holdout", "calibration")
_STRUCTURE = """model addons backbone image_size lda_layers all_classifiers classifier
cosine_classifier rotations centre_crop"""


_WHY_NOT = {
    Joint: "it trains on all classes at once, and so needs the old data",
    XDer: "it prepares the outputs of all later classes from the start",
    XderRpc: "its classifier is a fixed simplex with one corner for each class",
}


@dataclass(frozen=True, kw_only=True)
class ExtensionStart(Start):
    extended: SavedRun

    def load_tasks(self) -> Tasks:
        paths = (self.extended.description["config"].get("data_path"), self.config.values["data_path"])
        is_same_folder = all(paths) and len({Path(str(path)).expanduser().resolve() for path in paths}) == 1
        earlier = learnt_problem(self.extended.problem, self.extended.position.task)
        return extended_tasks(full_benchmark(self.config), earlier, None, is_same_folder)

    def load_weights(self, model: ContinualModel) -> dict[str, Any]:
        description = self.extended.description
        config = saved_config(description, {"plugin": self.config.of(Experiment).plugin})
        earlier = self.extended.trained_model(config)
        inherit(model, earlier)
        return {
            "initial_weights": weights_fingerprint(earlier.net.state_dict()),
            "extends": description["run_id"],
        }


def resolve_start_or_extension(given: Mapping[str, Any]) -> Start:
    folder = folder_to_resume(given)
    if given.get("extend") and not folder:
        return _extending(given)
    start = resolve_start(given)
    if folder and given.get("extend"):
        _require_extension_of(folder, Path(given["extend"]).expanduser())
    location = start.config.of(Extension).extend
    if location and not start.continued:  # it was stopped before its first checkpoint
        return ExtensionStart(start.config, extended=_finished_run(location))
    return start


def _extending(given: Mapping[str, Any]) -> Start:
    if given.get("loadcheck"):
        raise UserError("--loadcheck and --extend exclude each other. Drop one.")
    saved = _finished_run(given["extend"])
    before = saved_config(saved.description, {"plugin": given.get("plugin", ())})
    config = saved_config(saved.description | {"config": _carried_over(saved, given)}, given)
    _require_same_structure(config, before)
    return ExtensionStart(config, extended=saved)


def _require_extension_of(folder: Path, location: Path) -> None:
    """The earlier run is known by its id, or where that was not stored, by its place."""
    stored = run_folder.read_description(folder) or SavedRun.open(folder).description
    if stored["extends"] and location.exists():
        is_same = SavedRun.open(location).description["run_id"] == stored["extends"]
    else:
        is_same = Path(stored["config"].get("extend") or "").expanduser().resolve() == location.resolve()
    if not is_same:
        raise UserError(
            f"the run in {folder} has other settings: --extend {location} is not the run that it extends."
            " Drop the flag to continue it, or start a new run in another --run_dir."
        )


def _finished_run(location: str) -> SavedRun:
    saved = SavedRun.open(location)
    if not saved.finished:
        raise UserError(f"the run in {location} has not finished. Resume it first.")
    if saved.problem.has_mixed_tasks and saved.position.task < len(saved.problem.task_ends):
        raise UserError(f"the run in {location} has mixed tasks, and has stopped early. Resume it first.")
    if saved.problem.domains:
        raise UserError(f"--extend adds classes, but the run in {location} is Domain-IL.")
    return saved


def _carried_over(run: SavedRun, given: Mapping[str, Any]) -> dict[str, Any]:
    """The earlier run's settings, without those that describe its data, its start or its logging."""
    saved, fresh = run.description["config"], declared_in([Data, Reading, Extension])
    replaced = [name for name in _DEPENDENTS if given.get(name, saved.get(name)) != saved.get(name)]
    dropped = {dependent for name in replaced for dependent in _DEPENDENTS[name]}
    dropped |= {"wandb_project", "wandb_entity", "wandb_name"}  # which may be a colleague's
    values = {name: value for name, value in saved.items() if name not in dropped}
    values |= {name: entry.default for name, entry in fresh.items()}
    kept = {name: saved[name] for name in _PREPARATION if name in saved}
    kept |= {"mirror": run.problem.flip, "centre_crop": run.problem.crops}
    return values | kept | {"dataset": "seq-folder", "pretrained": None, "loadcheck": None}


def _require_same_structure(config: Config, before: Config) -> None:
    parts = config.parts
    for method, reason in _WHY_NOT.items():
        if issubclass(parts.model, method):
            raise UserError(f"--extend does not work with {config.of(Experiment).model}: {reason}.")
    for name in (*_STRUCTURE.split(), "ranpac_width", *declared_in(groups_of(parts.backbone))):
        if name in before.values and config.values.get(name) != before.values[name]:
            raise UserError(
                f"--extend goes on with the same model, whose --{name} is {show(before.values.get(name))}."
            )
