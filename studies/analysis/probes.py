"""Linear probes on each layer, beside the run's own predictions on the same images."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.linear_model import RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from ...config.general import Evaluation
from ...datasets.utils.tasks import ImageSet
from ...models.utils.continual_model import ContinualModel
from ...models.utils.features import Batch, mean
from ...utils.left_out import rank_within
from ...utils.pooling import pooled
from ...utils.system.console import progress_bar
from .stored_run import StoredRun, Unmeasurable

_BATCH_SIZE = 64
_MOST_FEATURES = 1024
_RIDGES = np.logspace(-1, 5, 7)


class Answers(NamedTuple):
    """The true class and task of each evaluated image, and the classes that are predicted for it."""

    labels: np.ndarray
    tasks: np.ndarray
    of_probes: list[np.ndarray]
    """The class that each layer's probe predicts."""
    own: np.ndarray | None
    """The class that the run predicts. None if its classifier has not been fitted to the last task yet."""


def probe_predictions(train: np.ndarray, labels: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Ridge regression in which all classes count alike. Its ridge is chosen on the training images."""
    probe = make_pipeline(StandardScaler(), RidgeClassifierCV(_RIDGES, class_weight="balanced"))
    return probe.fit(train.astype(np.float64), labels).predict(test.astype(np.float64))


def answers_of(run: StoredRun, n_images: int) -> Answers:
    """Fit a probe to each layer of the last checkpoint, and have the probes and the run predict.

    The probes learn up to `n_images` training images, and as many of the evaluation set are scored.
    """
    model = run.model_after(run.last_task)
    learnt = run.learnt_tasks(model)
    test = run.sample(run.tasks.evaluation.of_tasks(run.problem, learnt), n_images)
    if not len(test):
        raise Unmeasurable("the run has learnt every image, and so has none to test on")
    train = run.tasks.train.of_tasks(run.problem, learnt)
    if len(np.unique(train.labels)) < 2:
        raise Unmeasurable("the run's images are all of one class")
    train = _evenly_sampled(run, train, n_images)
    classifier = model.classifiers[model.config.of(Evaluation).classifier]
    if classifier.IS_FITTED and run.ends_within_task:
        classifier = None
    train_layers, _ = _pass_over(model, train, None)
    test_layers, scores = _pass_over(model, test, classifier)
    of_probes = []
    with progress_bar(len(train_layers), "fitting probes", "layer") as bar:
        for fitted_on, scored_on in zip(train_layers, test_layers, strict=True):
            of_probes.append(probe_predictions(fitted_on, train.labels, scored_on))
            bar.update()
    own = None if scores is None else scores[:, : run.problem.n_seen(learnt.stop)].argmax(1)
    return Answers(test.labels, test.tasks(run.problem), of_probes, own)


def _evenly_sampled(run: StoredRun, data: ImageSet, size: int) -> ImageSet:
    """Draw up to `size` images. The classes take turns, so that a small one keeps its images."""
    shuffled = run.sample(data, len(data))
    return shuffled.where(np.argsort(rank_within(shuffled.labels), kind="stable")[:size]).on(run.device)


@torch.no_grad()
def _pass_over(
    model: ContinualModel, data: ImageSet, classifier: Any
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Each layer's features, and the classifier's scores if there is one."""
    if classifier:
        classifier.prepare(model)
    features, scores = [], []
    with progress_bar(len(data), "features", "image") as bar:
        for images, _ in data.batches(_BATCH_SIZE):
            batch = Batch(model, images)
            by_layer = zip(*(output.features for output in batch.outputs), strict=True)
            features.append([mean(map(_summarised, views)).cpu() for views in by_layer])
            if classifier:
                scores.append(classifier.scores(model, batch).cpu())
            bar.update(len(images))
    layers = [torch.cat(parts).numpy() for parts in zip(*features, strict=True)]
    return layers, torch.cat(scores).numpy() if scores else None


def _summarised(layer: Tensor) -> Tensor:
    """Reduce a layer's output to one vector for each image.

    A map is averaged over the finest grid that leaves at most `_MOST_FEATURES` numbers. A sequence is
    averaged over its tokens.
    """
    if layer.dim() == 4:
        side = max(1, min(*layer.shape[2:], math.isqrt(_MOST_FEATURES // layer.shape[1])))
        return pooled(pooled(layer, 2, side), 3, side).flatten(1)
    return layer.mean(1) if layer.dim() == 3 else layer.flatten(1)


def percent_right(answers: Answers, predicted: np.ndarray) -> float:
    return 100 * float(np.mean(predicted == answers.labels))


def by_task(answers: Answers) -> list[dict[str, Any]]:
    """The accuracy of the pooled feature's probe, and the run's own, on each task in the sample."""
    rows = []
    for task in np.unique(answers.tasks).tolist():
        is_own = answers.tasks == task
        row = {"task": task + 1}
        for name, predicted in (("probe_accuracy", answers.of_probes[-1]), ("own_accuracy", answers.own)):
            row[name] = None if predicted is None else 100 * np.mean((predicted == answers.labels)[is_own])
        rows.append(row)
    return rows
