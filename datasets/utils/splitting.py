"""Deciding for each image whether it is learnt or held out."""

import hashlib
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np

from ...config.general import Data
from ...utils.seeding import generator
from ..reading.image_data import ImageData
from .tasks import ImageSet, Problem, Tasks

_MOST_CALIBRATION_IMAGES = 500


class Role(IntEnum):
    """What a run does with an image. Checkpoints hold these numbers."""

    LEARNT = 0
    TEST = 1
    VALIDATION = 2
    CALIBRATION = 3
    UNUSED = 4
    """Beyond --train_per_class."""


class Split:
    """`roles` has an entry for each of the data's training images, and then for each of its test images.

    `test_seed` draws the test set of data that has none. It does not follow `seed`, or one seed would train
    on another's test set.
    """

    def __init__(self, data: ImageData, settings: Data, seed: int, test_seed: int = 0) -> None:
        self.data = data
        self.settings = settings
        self.seed = seed
        self.test_seed = test_seed
        self.notes: list[str] = []
        self.is_train = np.arange(len(data.labels)) < len(data.train_labels)
        self.roles = np.where(self.is_train, Role.LEARNT, Role.TEST)
        self.assign_roles()

    def assign_roles(self) -> None:
        settings = self.settings
        if settings.holdout and not len(self.data.test_labels):
            self._hold_out_test_set()
        if settings.validation:
            self.hold_out(Role.VALIDATION, settings.validation, self.seed, "validation set")
        if settings.calibration:
            n_learnt = max(1, (self.roles == Role.LEARNT).sum())
            percent = min(settings.calibration, 100 * _MOST_CALIBRATION_IMAGES / n_learnt)
            self.hold_out(Role.CALIBRATION, percent, self.seed, "calibration set")
        if settings.train_per_class:
            for rows in self.rows_by_class(Role.LEARNT):
                self.roles[rows[settings.train_per_class :]] = Role.UNUSED

    def _hold_out_test_set(self) -> None:
        self.hold_out(Role.TEST, self.settings.holdout, self.test_seed, "test set")
        self.notes.append(
            f"the data has no labelled test split, so {self.settings.holdout:g}% of each class is held out as"
            " the test set. --holdout 0 learns every image, as --preset pretrained does."
        )

    def hold_out(self, role: Role, percent: float, seed: int, purpose: str) -> None:
        """Give `role` to a random share of each class's training images."""
        for label, rows in enumerate(self.rows_by_class(Role.LEARNT)):
            shuffled = generator(seed, purpose, label).permutation(rows)
            self.roles[shuffled[: n_held_out(len(rows), percent, role)]] = role

    def rows_by_class(self, role: Role) -> list[np.ndarray]:
        """For each of the data's labels, the positions of its images that have this role."""
        rows = np.flatnonzero(self.roles == role)
        starts = np.searchsorted(self.data.labels[rows], np.arange(1, len(self.data.class_names)))
        return np.split(rows, starts)

    def images(self, role: Role, order: Sequence[int]) -> ImageSet:
        """The images that have this role. The classes of `order` get the labels 0, 1, and so on."""
        data, by_class = self.data, self.rows_by_class(role)
        rows = np.concatenate([np.zeros(0, int), *(by_class[label] for label in order)])
        labels = np.repeat(np.arange(len(order)), [len(by_class[label]) for label in order])
        if role == Role.TEST and len(data.test_labels):
            return ImageSet(data.test_images, rows - len(data.train_labels), labels)
        if role == Role.LEARNT and self.settings.noise_rate:
            labels = _noisy(labels, self.settings.noise_rate, self.seed)
        return ImageSet(data.train_images, rows, labels)

    def fingerprint(self) -> str:
        """Equal for two runs on the same images with the same test set."""
        if len(self.data.test_labels):
            return self.data.fingerprint
        return _with_fixed_test_set(self.data.fingerprint)

    def tasks(self, problem: Problem, images: Mapping[Role, ImageSet]) -> Tasks:
        return Tasks(
            problem,
            train=images[Role.LEARNT],
            evaluation=images[Role.VALIDATION if self.settings.validation else Role.TEST],
            calibration=images[Role.CALIBRATION],
            fingerprint=self.fingerprint(),
            source=self.data,
            notes=self.notes,
        )


def n_held_out(n_images: int, percent: float, role: Role) -> int:
    """How many of a class's images to hold out. The class always keeps one to learn."""
    # Every class is tested, but a small one need not give up an image for the probabilities.
    fewest = 0 if role == Role.CALIBRATION else 1
    wanted = max(fewest, round(n_images * percent / 100))
    return min(wanted, max(0, n_images - 1))


def marked(fingerprint: str, mark: str) -> str:
    """Another fingerprint, for the same images under another split."""
    return hashlib.sha256(f"{fingerprint}, {mark}".encode()).hexdigest()[:16]


def _with_fixed_test_set(fingerprint: str) -> str:
    """For data without a test split, whose test set is the same for every seed."""
    return marked(fingerprint, "fixed test set")


def is_run_on(of_run: str, of_data: str) -> bool:
    """Whether a run's fingerprint is that of this data, split with no regard to copies or groups."""
    return of_run in (of_data, _with_fixed_test_set(of_data))


def _noisy(labels: np.ndarray, rate: float, seed: int) -> np.ndarray:
    """That share of each class gets another label, of any task, and is learnt in that label's task."""
    classes = np.unique(labels)
    if len(classes) < 2:
        return labels
    rng = generator(seed, "label noise")
    changed = labels.copy()
    for label in classes:
        rows = rng.permutation(np.flatnonzero(labels == label))
        n_changed = min(round(rate * len(rows)), len(rows) - 1)
        changed[rows[:n_changed]] = rng.choice(classes[classes != label], n_changed)
    return changed
