"""A run that is being analysed: its checkpoints, its data, and its model at each checkpoint."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...config.general import Experiment
from ...datasets.utils.tasks import ImageSet
from ...models.utils.continual_model import ContinualModel
from ...training.building.model import place
from ...training.plan import epochs_of, task_spans
from ...training.resuming import check_same_data
from ...training.start import load_tasks
from ...training.storage import checkpoint, run_files, run_folder
from ...training.storage.saved_run import SavedRun, saved_config
from ...utils.errors import UserError, some
from ...utils.seeding import generator
from ...utils.system.console import warn
from ...utils.system.hardware import Precision, choose_device


class Unmeasurable(Exception):
    """A run lacks what a measure needs. The message says what, as the end of a sentence."""


def find_runs(places: Sequence[str]) -> list[Path]:
    """The run folders at or below `places`, except those that have diverged. Each must have a checkpoint."""
    folders: dict[Path, Path] = {}
    for location in (Path(text).expanduser() for text in places):
        names = (run_files.DESCRIPTION, run_files.RESULT, checkpoint.NAME)
        found = sorted({path.parent for name in names for path in location.rglob(name)})
        if not found:
            raise UserError(_why_no_run(location))
        for folder in found:
            folders.setdefault(folder.resolve(), folder)
    diverged = [folder for folder in folders.values() if run_folder.has_diverged(folder)]
    if len(diverged) == len(folders):
        raise UserError(
            f"{some(diverged)} diverged, and left no network to analyse. Train with a lower --lr."
        )
    if diverged:
        warn(f"left out, as they have diverged: {some(diverged)}.")
    sound = [folder for folder in folders.values() if folder not in diverged]
    for folder in sound:
        if not checkpoint.newest(folder):
            raise UserError(
                f"{folder} has no checkpoint, so its network is gone. Train it again with --savecheck task."
            )
    return sound


def _why_no_run(location: Path) -> str:
    files = [location] if location.is_file() and location.name != checkpoint.NAME else location.rglob("*")
    is_beside_a_run = location.is_file() and run_folder.holds_run(location.parent)
    if not is_beside_a_run and any(
        file.suffix == ".pt" or file.name in run_files.MAMMOTH_LOGS for file in files
    ):
        return (
            f"{location} seems to be from Mammoth. analyse needs a run of our own trainer, because it builds"
            " the model and its losses again. report reads Mammoth's logs."
        )
    if location.is_dir():
        return f"there is no run in {location}."
    return f"{location} is no folder. Name a run's folder, or one above several."


class StoredRun:
    """Tasks are counted from 0 here, and from 1 in all that is shown or written."""

    def __init__(self, folder: Path, given: Mapping[str, Any]) -> None:
        """`given` holds what may differ from training time: the data's place, the plugins, the device."""
        saved = SavedRun.open(folder)
        self.folder, self.given, self.description = folder, given, saved.description
        self.is_finished, self.ends_within_task = saved.finished, saved.position.task_begun
        self.config = saved_config(saved.description, given)
        self.device = choose_device(given["device"])
        self.problem = saved.problem
        self.last_task = saved.position.task if self.ends_within_task else saved.position.task - 1
        if self.last_task not in self.problem.own_tasks:
            raise UserError(f"the run in {folder} was stopped before its first step. Resume it.")
        try:
            self.tasks = load_tasks(self.config, saved)
        except UserError as error:
            raise UserError(
                f"the images of the run in {folder} cannot be read: {error} If they have moved, say where"
                " with --data_path."
            ) from error
        check_same_data(saved.description, self.tasks.fingerprint, self.config, folder)
        earlier = self.problem.own_tasks_before(self.last_task)
        paths = {task: folder / checkpoint.task_name(task + 1) for task in earlier}
        self.checkpoints = {task: path for task, path in paths.items() if path.exists()}
        self.checkpoints[self.last_task] = saved.path

    @property
    def method_name(self) -> str:
        experiment = self.config.of(Experiment)
        return " + ".join([experiment.model, *experiment.addons])

    def model_after(self, task: int) -> ContinualModel:
        """A fresh copy, in float32 and in evaluation mode."""
        saved = SavedRun.open(self.checkpoints[task])
        model = saved.trained_model(self.config).eval()
        place(model, Precision(self.device))
        model.current_task = task
        model.current_epoch = (
            saved.position.epoch if saved.position.task_begun else epochs_of(model, task) - 1
        )
        model.current_step = saved.position.total_steps
        return model

    def learnt_tasks(self, model: ContinualModel) -> range:
        """The run's own tasks that `model` has met. Joint training meets them all at once."""
        return self.problem.own_tasks_before(task_spans(model)[model.current_task].stop)

    def sample(self, data: ImageSet, size: int) -> ImageSet:
        """Up to `size` images in a random order, which is the same for all runs on the same data."""
        return data.where(generator(0, "analysis").permutation(len(data))[:size]).on(self.device)
