"""Fitting a trained model's probabilities, and learning which images look familiar to it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...config.general import Data
from ...datasets.utils.tasks import ImageSet, Tasks
from ...models.utils.closed_form import ClosedFormModel
from ...models.utils.continual_model import ContinualModel
from ...models.utils.features import BATCH_SIZE, Batch
from ...utils.left_out import left_out_cosines, members_of, testable
from ...utils.probabilities import fit_inverse_temperature

_UNFAMILIAR_SHARE = 0.05
"""This share of the images of known classes is called unfamiliar."""
_SAMPLE_SIZE = 1000


@dataclass(frozen=True)
class Calibration:
    scales: dict[str, float] = field(default_factory=dict)
    """For each classifier that has one, the inverse temperature: the factor on its scores."""
    directions: Tensor | None = None
    """The mean feature of each learnt class, at unit length."""
    least_cosine: float = -1.0
    """An image is unfamiliar if its feature has a lower cosine with every direction."""

    def is_unfamiliar(self, batch: Batch) -> Tensor:
        assert self.directions is not None
        model = batch.model
        features = model.features(batch) if isinstance(model, ClosedFormModel) else batch.pooled
        return F.linear(F.normalize(features), self.directions.to(features)).amax(1) < self.least_cosine


class Calibrations(NamedTuple):
    for_figures: Calibration = Calibration()
    """It has not met the images that the run's figures are measured on."""
    for_use: Calibration = Calibration()
    """The checkpoint keeps this one, which may have been fitted to the validation images."""


@torch.no_grad()
def calibrate(
    model: ContinualModel, tasks: Tasks, n_tasks: int, more_learnt: ImageSet | None
) -> Calibrations:
    """Calibrate a model that has learnt `n_tasks` tasks. No test image is read.

    `more_learnt` has images of classes that the model knows, and of which `tasks` may have none.
    """
    model.eval()
    for classifier in model.classifiers.values():
        classifier.prepare(model)
    settings, n_classes = model.config.of(Data), model.problem.n_seen(n_tasks)

    def fitted_to(unseen: ImageSet) -> Calibration:
        if isinstance(model, ClosedFormModel):
            return _by_leaving_out(model, n_classes)
        learnt, unseen = (
            _sample(part.of_tasks(model.problem, range(n_tasks))) for part in (tasks.train, unseen)
        )
        learnt = learnt.of_classes(range(n_classes))  # mixed tasks have images of later classes too
        return _by_samples(model, learnt, unseen, more_learnt, n_classes)

    for_figures = for_use = fitted_to(tasks.calibration)
    if settings.validation and not settings.calibration:
        for_use = fitted_to(tasks.evaluation)
    return Calibrations(for_figures, for_use)


def _calibration(scales: dict[str, float], sums: Tensor, cosines: Tensor) -> Calibration:
    """`sums` has each class's summed features, and `cosines` those of some familiar images with them."""
    return Calibration(scales, F.normalize(sums), cosines.amax(1).quantile(_UNFAMILIAR_SHARE).item())


def _by_leaving_out(model: ClosedFormModel, n_classes: int) -> Calibration:
    """A model that keeps features can score each as if it had not learnt it."""
    rows, units = model.kept.rows, model.units()
    chosen = testable(rows.labels, units)
    if not chosen.any():
        return Calibration()
    labels = torch.from_numpy(rows.labels[chosen])
    scales = {}
    for name, classifier in model.classifiers.items():
        scores = classifier.left_out_scores(model)
        if scores is not None:
            scales[name] = fit_inverse_temperature(scores[chosen, :n_classes], labels)
    sums = model.class_sums()[:n_classes]
    cosines = left_out_cosines(rows.features.float(), rows.labels, units, sums)
    return _calibration(scales, sums, cosines[chosen])


def _sample(images: ImageSet) -> ImageSet:
    """Evenly spaced, with some of every class."""
    step = max(1, len(images) // _SAMPLE_SIZE)
    return images.where(np.concatenate([rows[::step] for rows in members_of(images.labels)]))


class _Outputs(NamedTuple):
    features: Tensor
    scores: dict[str, Tensor]
    """By classifier."""


def _outputs(model: ContinualModel, images: ImageSet) -> _Outputs:
    features = []
    scores: dict[str, list[Tensor]] = {name: [] for name in model.classifiers}
    for pixels, _ in images.on(model.device).batches(BATCH_SIZE):
        batch = Batch(model, pixels)
        features.append(batch.pooled.cpu())
        for name, classifier in model.classifiers.items():
            scores[name].append(classifier.scores(model, batch).float().cpu())
    return _Outputs(torch.cat(features), {name: torch.cat(parts) for name, parts in scores.items()})


def _inverse_temperatures(outputs: _Outputs, images: ImageSet, n_classes: int) -> dict[str, float]:
    labels = torch.from_numpy(images.labels)
    return {name: fit_inverse_temperature(own[:, :n_classes], labels) for name, own in outputs.scores.items()}


def _by_samples(
    model: ContinualModel, learnt: ImageSet, unseen: ImageSet, more_learnt: ImageSet | None, n_classes: int
) -> Calibration:
    of_learnt = _outputs(model, learnt)
    of_unseen = _outputs(model, unseen) if len(unseen) else None
    if of_unseen:
        scales = _inverse_temperatures(of_unseen, unseen, n_classes)
    else:  # a network knows its training images too well, so they may only tone a classifier down
        fitted = _inverse_temperatures(of_learnt, learnt, n_classes)
        scales = {name: min(1.0, own) for name, own in fitted.items() if model.classifiers[name].IS_FITTED}

    features, labels = of_learnt.features, learnt.labels
    if more_learnt:
        more = _sample(more_learnt)
        features = torch.cat([features, _outputs(model, more).features])
        labels = np.concatenate([labels, more.labels])
    units = np.arange(len(labels))
    chosen = testable(labels, units)
    if len(np.unique(labels)) < n_classes or not chosen.any():
        return Calibration(scales)
    sums = torch.zeros(n_classes, features.shape[1]).index_add_(0, torch.from_numpy(labels), features)
    if of_unseen:
        return _calibration(scales, sums, F.linear(F.normalize(of_unseen.features), F.normalize(sums)))
    return _calibration(scales, sums, left_out_cosines(features, labels, units, sums)[chosen])
