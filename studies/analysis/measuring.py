"""All measures of one run, as its entry in analysis.json."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from ...config.general import Experiment
from ...config.hsic import variant_of
from ...utils.errors import UserError
from ...utils.seeding import random_state, set_random_state
from ...utils.system.hardware import cuda_arithmetic
from . import dependence, drift, gradient_shares, last_layer, probes
from .stored_run import StoredRun, Unmeasurable

_OF_A_LAYER = (
    "hsic_labels",
    "hsic_shuffled_labels",
    "gradient_cosine",
    "cka_labels",
    "cka_shuffled_labels",
    "probe_accuracy",
)


def check_retraining(run: StoredRun, task_numbers: Sequence[int]) -> None:
    for number in task_numbers:
        if number > run.last_task + 1:
            raise UserError(f"--retrain names task {number}, but {run.folder} ends with {run.last_task + 1}.")
        if number - 2 not in run.checkpoints:
            raise UserError(
                f"--retrain {number} needs the checkpoint after task {number - 1}, which {run.folder} lacks."
                " Train with --savecheck task."
            )


def analyse(run: StoredRun, n_images: int, n_batches: int, retrained: Sequence[int]) -> dict[str, Any]:
    """What cannot be measured stays None or empty, and `left_out` says why."""
    experiment, variant = run.config.of(Experiment), variant_of(run.config.values)
    shapes = [list(layer.shape[1:]) for layer in run.model_after(run.last_task).probe().features]
    entry: dict[str, Any] = {
        "run": run.folder.resolve().name,
        "run_id": run.description["run_id"],
        "method": f"{run.method_name} ({variant})" if variant else run.method_name,
        "dataset": experiment.dataset,
        "seed": experiment.seed,
        "task_ends": [] if run.problem.domains else list(run.problem.task_ends),
        "checkpoints": [task + 1 for task in run.checkpoints],
        "layers": [{"shape": shape, **dict.fromkeys(_OF_A_LAYER)} for shape in shapes],
        "dependence": None,
        "gradient_shares": {},
        "gradients_by_task": [],
        "own_accuracy": None,
        "accuracy_by_task": [],
        "drift": [],
        "last_layer": None,
        "task_confusion": [],
        "left_out": {},
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(cuda_arithmetic())
        stack.callback(set_random_state, run.device, random_state(run.device))
        _add_dependence(entry, run)
        _add_gradients(entry, run, n_batches, retrained)
        _add_predictions(entry, run, n_images)
        with _unless_unmeasurable(entry, "drift"):
            entry["drift"] = drift.measure(run)
        with _unless_unmeasurable(entry, "last_layer"):
            entry["last_layer"] = last_layer.weights_by_class(run)
    entry["notes"] = list(_notes(entry, run))
    return entry


@contextlib.contextmanager
def _unless_unmeasurable(entry: dict[str, Any], *figures: str) -> Iterator[None]:
    try:
        yield
    except Unmeasurable as reason:
        entry["left_out"].update(dict.fromkeys(figures, str(reason)))


def _add_dependence(entry: dict[str, Any], run: StoredRun) -> None:
    with _unless_unmeasurable(entry, "labels"):
        layers, entry["dependence"] = dependence.measure(run)
        for layer, measured in zip(entry["layers"], layers, strict=True):
            layer.update(measured)


def _add_gradients(entry: dict[str, Any], run: StoredRun, n_batches: int, retrained: Sequence[int]) -> None:
    rows = entry["gradients_by_task"]
    for task in run.checkpoints:
        with _unless_unmeasurable(entry, "gradients"):
            if task + 1 in retrained:
                rows.append(gradient_shares.while_retraining(run, task))
            else:
                rows.append(gradient_shares.at_checkpoint(run, task, n_batches))
    if rows:  # as when only the first task trains the network
        entry["left_out"].pop("gradients", None)
    if rows and rows[-1]["task"] == run.last_task + 1:
        entry["gradient_shares"] = dict(rows[-1]["shares"])
        entry["gradient_shares"].pop(gradient_shares.HSIC_TOGETHER, None)


def _add_predictions(entry: dict[str, Any], run: StoredRun, n_images: int) -> None:
    with _unless_unmeasurable(entry, "probes", "task_confusion"):
        answers = probes.answers_of(run, n_images)
        for layer, predicted in zip(entry["layers"], answers.of_probes, strict=True):
            layer["probe_accuracy"] = probes.percent_right(answers, predicted)
        if answers.own is not None:
            entry["own_accuracy"] = probes.percent_right(answers, answers.own)
        entry["accuracy_by_task"] = probes.by_task(answers)
        with _unless_unmeasurable(entry, "task_confusion"):
            entry["task_confusion"] = last_layer.task_confusion(run, answers)


def _notes(entry: dict[str, Any], run: StoredRun) -> Iterator[str]:
    if not run.is_finished:
        yield f"It has not finished, and is shown as it stood in task {run.last_task + 1}."
    if len(run.problem.own_tasks_before(run.last_task + 1)) > len(run.checkpoints):
        yield "A checkpoint for each task, from --savecheck task, would add each one's gradients and drift."
    if 0 not in run.problem.own_tasks:
        yield "It extends another run. Its probes pick among its own images' classes, and the run among all."
    for row in entry["gradients_by_task"]:
        if row["terms_left_out"]:
            yield (
                f"The gradients of task {row['task']} leave out {', '.join(row['terms_left_out'])}, for which"
                " the checkpoint of the task before is needed."
            )
