"""Measuring the accuracy on each task so far."""

import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config.general import Data, Evaluation, Optimisation
from ..datasets.utils.tasks import Problem, Tasks
from ..models.classifiers.base import Classifier
from ..models.utils.continual_model import ContinualModel
from ..models.utils.features import Batch
from ..utils.errors import UserError, some
from ..utils.probabilities import calibration_error
from ..utils.system.console import progress_bar
from .plan import n_tasks_at_end, task_spans
from .storage.position import Position

KINDS = ("class_il", "task_il", "seen_classes")
"""A prediction picks among the classes of --eval_classes, those of the image's task, or those learnt."""


class Measured(NamedTuple):
    accuracies: dict[str, dict[str, list[float]]]
    """For each classifier and each of `KINDS`, the percentage on each task."""
    scores: Tensor
    """Those of the run's own classifier, of shape (images, classes so far)."""
    labels: Tensor


class Evaluator:
    """Scores a model on the test images, or with --validation on the validation images."""

    def __init__(self, model: ContinualModel, tasks: Tasks) -> None:
        self.model = model
        self.tasks = tasks
        self.settings = model.config.of(Evaluation)
        self.sizes = self._count_images()
        """How many images each of the run's tasks is scored on. Empty if the run has no accuracy."""
        self._lasting: dict[tuple[int, int], dict[str, Tensor]] = {}

    def description(self) -> dict[str, Any]:
        """What run.json says of the evaluation."""
        if not self.sizes:
            return {"evaluated_on": "nothing", "n_evaluation": 0}
        kind = "validation" if self.model.config.of(Data).validation else "test"
        return {"evaluated_on": kind, "n_evaluation": len(self.tasks.evaluation)}

    def cautions(self) -> Iterator[str]:
        if not self.sizes:
            yield (
                "no image is left to test on, so this run gives no accuracy. --validation 20 holds some out."
            )

    def task_of_each_image(self) -> np.ndarray:
        return self.tasks.evaluation.tasks(self.model.problem)

    def _count_images(self) -> list[int]:
        problem, n_tasks = self.model.problem, n_tasks_at_end(self.model)
        counts = np.bincount(self.task_of_each_image(), minlength=n_tasks)
        sizes = {task: int(counts[task]) for task in problem.own_tasks_before(n_tasks)}
        if not any(sizes.values()):
            return []
        for task, size in sizes.items():
            if not size:
                class_names = [problem.class_names[label] for label in problem.classes_of(task)]
                name = problem.domains[task] if problem.domains else some(class_names)
                raise UserError(
                    f"task {task + 1} ({name}) has no image to be tested on. Add some, or choose other tasks,"
                    " as with --n_tasks 1."
                )
        return list(sizes.values())

    def after_task(self, position: Position, scales: Mapping[str, float]) -> None:
        """Add a row to each matrix in `position`. `scales` has the classifiers' inverse temperatures."""
        model, own = self.model, self.settings.classifier
        classifiers = dict(model.classifiers)
        if own == "linear" and not self.settings.all_classifiers:
            classifiers = {own: classifiers[own]}
        n_tasks = task_spans(model)[position.task].stop
        model.eval()
        with torch.no_grad():
            for classifier in classifiers.values():
                classifier.prepare(model)
        measured = self.measure(classifiers, n_tasks)
        for name, rows in measured.accuracies.items():
            for kind, row in rows.items():
                position.matrices.setdefault(name, {}).setdefault(kind, []).append(row)
        if model.config.of(Data).blur:
            for name, rows in self._on_all_classes(classifiers, n_tasks).items():
                for kind, row in rows.items():
                    position.matrices[name].setdefault(kind, []).append(row)
        position.class_il.append(measured.accuracies[own]["class_il"])
        position.task_il.append(measured.accuracies[own]["task_il"])
        scores = scales.get(own, 1.0) * measured.scores
        position.details = _details(model.problem, n_tasks - 1, scores, measured.labels)
        if self.settings.eval_every:
            _note_during_training(position, position.class_il[-1])
        model.after_evaluation(copy.deepcopy(measured.accuracies[own]))

    def within_task(self, position: Position) -> None:
        """For --eval_every. Training goes on as if nothing had happened."""
        model, own = self.model, self.settings.classifier
        modes = [(module, module.training) for module in model.modules()]
        n_tasks = task_spans(model)[position.task].stop
        model.eval()
        with torch.no_grad(), model.arithmetic.paused():
            model.classifiers[own].prepare_within_task(
                model, self.tasks.train.of_task(model.problem, n_tasks - 1)
            )
            measured = self.measure({own: model.classifiers[own]}, n_tasks)
        model.after_evaluation(copy.deepcopy(measured.accuracies[own]))
        for module, mode in modes:
            module.training = mode
        _note_during_training(position, measured.accuracies[own]["class_il"])

    @torch.no_grad()
    def measure(self, classifiers: Mapping[str, Classifier], n_tasks: int) -> Measured:
        """On the first `n_tasks` tasks, with classifiers that have been prepared."""
        problem, device = self.model.problem, self.model.device
        n_seen = problem.n_seen(n_tasks)
        n_candidates = n_seen if self.settings.eval_classes == "seen" else problem.n_classes
        accuracies: dict[str, dict[str, list[float]]] = {
            name: {kind: [] for kind in KINDS} for name in classifiers
        }
        own_scores, all_labels = [], []
        for task in problem.own_tasks_before(n_tasks):
            outside = self.outside(task)
            n_right = {name: torch.zeros(len(KINDS), dtype=torch.long, device=device) for name in classifiers}
            n_images = 0
            for scores, labels in self.scores(classifiers, task):
                for name in classifiers:
                    n_right[name] += (_picks(scores[name], n_candidates, outside, n_seen) == labels).sum(1)
                n_images += len(labels)
                own_scores.append(scores[self.settings.classifier][:, :n_seen])
                all_labels.append(labels)
            for name in classifiers:
                for kind, count in zip(KINDS, n_right[name].tolist(), strict=True):
                    accuracies[name][kind].append(100 * count / n_images)
        return Measured(accuracies, torch.cat(own_scores).cpu().float(), torch.cat(all_labels).cpu())

    @torch.no_grad()
    def _on_all_classes(
        self, classifiers: Mapping[str, Classifier], n_tasks: int
    ) -> dict[str, dict[str, list[float]]]:
        """As Bang et al. (2021) test blurry tasks: on every task, among the classes met so far."""
        problem, device = self.model.problem, self.model.device
        met = self.tasks.train.of_tasks(problem, range(n_tasks)).labels
        is_unmet = torch.from_numpy(~np.isin(np.arange(problem.n_classes), met)).to(device)
        right: dict[str, list[Tensor]] = {name: [] for name in classifiers}
        for task in problem.own_tasks:
            for scores, labels in self.scores(classifiers, task):
                for name in classifiers:
                    right[name].append(
                        labels[scores[name].masked_fill(is_unmet, -math.inf).argmax(1) == labels]
                    )
        n_images = np.bincount(self.tasks.evaluation.labels, minlength=problem.n_classes)
        found = {}
        for name, hits in right.items():
            n_right = np.bincount(torch.cat(hits).cpu().numpy(), minlength=problem.n_classes)
            by_class = 100 * n_right / n_images.clip(min=1)
            found[name] = {
                "all_classes": [
                    float(by_class[problem.classes_of(task)].mean()) for task in problem.own_tasks
                ],
                "top1_of_all_classes": [float(100 * n_right.sum() / n_images.sum())],
            }
        return found

    def outside(self, task: int) -> Tensor:
        """True for each class that Task-IL rules out in this task."""
        problem = self.model.problem
        if problem.has_mixed_tasks:  # only the training images are mixed
            problem = replace(problem, shared_classes={})
        return problem.outside(task, self.model.device)

    def scores(
        self, classifiers: Mapping[str, Classifier], task: int
    ) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        """Each classifier's scores on the task's images, and their labels, a batch at a time."""
        model = self.model
        images = self.tasks.evaluation.of_task(model.problem, task).on(model.device)
        size = max(model.LEAST_EVALUATION_BATCH, model.config.of(Optimisation).batch_size)
        with progress_bar(len(images), "evaluating", "image", delay=2) as bar:
            for number, (pixels, labels) in enumerate(images.batches(size)):
                batch = Batch(model, pixels, self._lasting.setdefault((task, number), {}))
                yield (
                    {name: classifier.scores(model, batch) for name, classifier in classifiers.items()},
                    labels,
                )
                bar.update(len(labels))


def _picks(scores: Tensor, n_candidates: int, outside: Tensor, n_seen: int) -> Tensor:
    """The predicted classes, with a row for each of `KINDS`."""
    # A classifier may rule out all of a task's classes, and must still pick one of them.
    within_task = scores.clamp(min=-1e30).masked_fill(outside, -math.inf)
    return torch.stack(
        [part.argmax(1) for part in (scores[:, :n_candidates], within_task, scores[:, :n_seen])]
    )


def _note_during_training(position: Position, accuracies: list[float]) -> None:
    """The figures at a task's end replace those of the same step."""
    earlier = [point for point in position.during_training if point["step"] < position.total_steps]
    position.during_training = [*earlier, {"step": position.total_steps, "accuracies": accuracies}]


def _details(problem: Problem, task: int, scores: Tensor, labels: Tensor) -> dict[str, float]:
    """The figures that need more than the accuracies. They are in percent, among the classes so far."""
    probabilities = scores.softmax(1).nan_to_num()
    best = scores.topk(min(5, scores.shape[1])).indices
    found = {
        "top5": 100 * (best == labels[:, None]).any(1).double().mean().item(),
        "calibration_error": 100 * calibration_error(probabilities, labels),
    }
    if not problem.domains:
        found["newest_task_share"] = 100 * (scores.argmax(1) >= problem.n_seen(task)).double().mean().item()
    return found
