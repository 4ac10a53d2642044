"""Going on with the run that an earlier process has left in a folder."""

import shlex
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import history
from ..config.config import Config
from ..config.general import Data, Output
from ..datasets.utils.tasks import Tasks
from ..utils.errors import UserError, some
from ..utils.seeding import set_random_state
from ..utils.source_code import UNKNOWN_DIGEST, compute_digest, find_changed_files
from ..utils.system.console import say, warn
from .building import plugin_code
from .building.identity import DATA, RESULTS_VERSION, RunIdentity, accept_code, format_differences
from .optimisation import Optimiser
from .plan import task_spans
from .provenance import environment_changes
from .state import load_training_state
from .storage import checkpoint, run_files, run_folder
from .storage.migrations import advice_after_misreading
from .storage.saved_run import SavedRun


def finished_result(folder: Path, config: Config, description: Mapping[str, Any]) -> dict[str, Any] | None:
    """The directory's result, if the run that is described has nothing left to do. Another run is refused."""
    if run_folder.holds_run(folder) and not config.of(Output).resume:
        raise UserError(f"another run has just started in {folder}. Choose another --run_dir.")
    earlier = run_folder.read_description(folder)
    if earlier is None:
        return None
    check_same_data(earlier, description["data"]["fingerprint"], config, folder)
    code = plugin_code.get_code_digests(config, file_names=earlier["code"])
    edited = find_changed_files(earlier["code"], code)
    if edited and config.of(Output).accept_code_changes:
        run_folder.accept_stored_code(folder, code)
        edited = []
    result = run_folder.read_result(folder)
    n_tasks = len(run_folder.own_task_ends(description["data"]))
    if not result or (result["config"]["stop_after"] or n_tasks) != (config.of(Data).stop_after or n_tasks):
        return None
    if edited:
        raise UserError(
            f"the run in {folder} has finished, but {some(edited)} has been edited since. Choose another"
            " --run_dir, or add --accept_code_changes if the edit changes no result."
        )
    return result


def newest_checkpoint(folder: Path, read_before: SavedRun | None) -> SavedRun | None:
    """Call it with the folder's lock held. Another process may have saved since `read_before` was read."""
    path = checkpoint.newest(folder)
    if path and not (read_before and read_before.is_content_of(path)):
        return SavedRun.open(path)
    if not read_before and (folder / run_files.RESULT).exists():
        raise UserError(f"{folder} holds a finished run without a checkpoint. Choose another --run_dir.")
    return read_before


def restore(
    saved: SavedRun,
    earlier: Mapping[str, Any] | None,
    optimiser: Optimiser,
    tasks: Tasks,
    description: dict[str, Any],
) -> None:
    """Put the model, its optimiser and torch's generators into the saved state, and update `description`.

    `earlier` is the directory's run.json, which may have been updated since the checkpoint.
    """
    model, before = optimiser.model, saved.description
    check_same_data(before, description["data"]["fingerprint"], model.config, saved.path)
    was_stopped_elsewhere = before["config"]["stop_after"] != model.config.of(Data).stop_after
    n_tasks_begun = saved.position.task + saved.position.task_begun
    if was_stopped_elsewhere and (model.JOINT or n_tasks_begun > len(task_spans(model))):
        raise UserError(
            f"the run of {saved.path} cannot go on with this --stop_after: it has trained otherwise."
        )
    changes = environment_changes(before, description)
    if changes:
        warn(f"the rest of this run may differ in its rounding ({'; '.join(changes)}).")
    _inherit_identity(earlier or before, description, model.config)
    kept = ("initial_weights", "pretraining", "extends", "may_have_misread", "may_have_other_groups")
    description.update({key: before[key] for key in kept if key in before})
    load_training_state(optimiser, saved.model, tasks, saved.position)
    vars(model.arithmetic).update(saved.arithmetic or {})
    set_random_state(model.device, saved.random)
    say(f"Resuming {saved.path} after {saved.position.total_steps} steps.")


def _inherit_identity(stored: Mapping[str, Any], description: dict[str, Any], config: Config) -> None:
    """A continued run keeps its results version. After an edit, it matches neither version of the code."""
    code = plugin_code.get_code_digests(config, file_names=stored["code"])
    if config.of(Output).accept_code_changes:
        stored = accept_code(stored, code)
    if UNKNOWN_DIGEST in stored["code"].values():
        warn("this run cannot tell whether its plugin has been edited since it began. It counts as unedited.")
    for name in find_changed_files(stored["code"], code):
        warn(
            f"{name} has been edited since this run began, so reports keep the run apart. If the edit changes"
            " no result, add --accept_code_changes."
        )
        code[name] = "/" + compute_digest(repr((stored["code"], code[name])).encode())
    before, now = (RunIdentity.from_description(own, {}) for own in (stored, description))
    outdated = [own for own in before.find_differences(now) if own.component == RESULTS_VERSION]
    if outdated:
        warn(f"this run has {format_differences(outdated)}. Reports keep it apart.")
    inherited = ("results_version", "departures", "accepted_edits")
    description.update({key: stored[key] for key in inherited if key in stored}, code=code)


def check_same_data(saved: Mapping[str, Any], fingerprint: str, config: Config, path: Path) -> None:
    """Refuse a stored run that has other settings or other images. It may stop after another task."""
    settings = {name: entry for name, entry in config.settings.items() if name != "stop_after"}
    stored = RunIdentity.from_description(saved, settings)
    current = replace(
        stored, settings=history.identity(config.values, settings), data={"fingerprint": fingerprint}
    )
    differences = stored.find_differences(current)
    if not differences:
        return
    message = f"the run in {path} has {format_differences(differences)}."
    if differences[0].component == DATA:
        message += " Point --data_path at the original images, or start a new run in another --run_dir."
        if saved.get("may_have_misread"):
            message += f"\n{advice_after_misreading(checkpoint.newest(path) if path.is_dir() else path)}"
        elif saved["data"].get("layout"):
            message += f" If they are the same files, it read them otherwise, as: {saved['data']['layout']}."
    raise UserError(message)


def _program() -> list[str]:
    """How the user starts us."""
    started = Path(sys.argv[0])
    if started.resolve() == Path(__file__).resolve().parents[1] / "main.py":
        return ["python", str(started)]
    return ["dualhsic"]


def resume_command(config: Config, folder: Path) -> str:
    words = [*_program(), "--run_dir", str(folder), "--resume"]
    for name in ("device", "plugin"):
        if config.values[name] != config.settings[name].default:
            words += config.settings[name].spell(config.values[name])
    return shlex.join(words)
