"""Splitting a dataset into tasks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...config.general import Data
from ...utils.errors import UserError, some
from ...utils.system.memory import release_pages
from ...utils.system.transfer import to_device
from ..reading.image_data import ImageData
from .augmentation import Transform

_MOST_RESIDENT_BYTES = 2e9


@dataclass(frozen=True)
class Problem:
    """All that a model needs to know about the data, so that a trained one loads without the data.

    A model has it as `self.problem`.

    Example:
        n_old_classes = self.problem.n_seen(self.current_task)
    """

    class_names: Sequence[str]
    """In the order of learning, which is the order of the logits."""
    task_ends: Sequence[int]
    """For each task, how many classes it and the tasks before it have."""
    image_size: int
    mean: Sequence[float]
    std: Sequence[float]
    padding: int
    flip: bool
    augmentation: str = "standard"
    pixel_range: Sequence[float] | None = None
    """The values that become 0 and 255 in images of more than eight bits, if not their type's."""
    first_task: int = 0
    """The task that the run begins with. Its model has learnt any earlier ones elsewhere."""
    domains: Sequence[str] = ()
    """In Domain-IL, each task's name. Every task then has all the classes."""
    shared_classes: Mapping[int, Sequence[int]] = field(default_factory=dict)
    """For a task that also has images of other tasks' classes, those classes."""
    has_mixed_tasks: bool = False
    """Whether the dataset has put training images into other tasks than those of their classes."""
    crops: bool = True
    """Whether an oblong image is cropped at its centre. If not, all of it is squeezed into the square."""
    reduces_jpegs: bool = False
    """Whether a large JPEG is decoded at a fraction of its size, which is faster but not exact."""
    image_groups: Mapping[int, int] = field(default_factory=dict, compare=False, repr=False)
    """For the digest of an image that must be left out together with another, that other's digest."""
    extras: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """Tensors and plain values that the dataset wants to have stored with the run."""

    @property
    def n_classes(self) -> int:
        return len(self.class_names)

    @property
    def own_tasks(self) -> range:
        """The tasks whose images the run has."""
        return range(self.first_task, len(self.task_ends))

    def own_tasks_before(self, stop: int) -> range:
        return range(self.first_task, stop)

    def n_seen(self, n_tasks: int) -> int:
        """How many classes the first `n_tasks` tasks have."""
        return self.task_ends[n_tasks - 1] if n_tasks else 0

    def classes_of(self, task: int) -> range:
        """The labels of the task's own classes."""
        first = 0 if self.domains else self.n_seen(task)
        return range(first, self.task_ends[task])

    def outside(self, task: int, device: torch.device) -> Tensor:
        """True for each class that the task has no images of."""
        classes, own = torch.arange(self.n_classes, device=device), self.classes_of(task)
        outside = (classes < own.start) | (classes >= own.stop)
        if self.shared_classes.get(task):
            # On the host, since torch's own `isin` waits for the device.
            outside &= to_device(~np.isin(np.arange(self.n_classes), self.shared_classes[task]), device)
        return outside

    def transform(self) -> Transform:
        return Transform(self.mean, self.std, self.padding, self.flip, self.augmentation)


class ImageSet:
    """Labelled images, such as those of one task. They are some rows of a larger array, and not a copy.

    Args:
        images: uint8 images of shape (N, side, side, 3).
        rows: The positions in `images` of this set's n images.
        labels: Their labels, of shape (n,). Classes are numbered in the order of learning.
        in_tasks: Each image's task, of shape (n,). Without it, an image comes in the task of its class.
        warps: Makes domains out of one set of images. In task t, pixel i is the stored image's pixel
            warps[t, i], or black where that is -1.

    Example:
        def end_task(self, data):
            for images, labels in data.batches(128):
                logits = self(self.transform.normalise(images))
    """

    def __init__(
        self,
        images: np.ndarray,
        rows: np.ndarray,
        labels: np.ndarray,
        in_tasks: np.ndarray | None = None,
        warps: np.ndarray | None = None,
    ) -> None:
        self.images = images
        self.rows = rows
        self.labels = labels
        self.in_tasks = in_tasks
        self.warps = warps
        self.device = torch.device("cpu")
        self._resident: Tensor | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, chosen: np.ndarray | slice) -> "ImageSet":
        """A part of this set, chosen by positions or by a mask."""
        in_tasks = None if self.in_tasks is None else self.in_tasks[chosen]
        return ImageSet(self.images, self.rows[chosen], self.labels[chosen], in_tasks, self.warps)

    def tasks(self, problem: Problem) -> np.ndarray:
        """Each image's task."""
        if self.in_tasks is not None:
            return self.in_tasks
        return np.searchsorted(problem.task_ends, self.labels, "right")

    def of_classes(self, classes: range) -> "ImageSet":
        return self.where((self.labels >= classes.start) & (self.labels < classes.stop))

    def of_tasks(self, problem: Problem, tasks: range) -> "ImageSet":
        own = self.tasks(problem)
        return self.where((own >= tasks.start) & (own < tasks.stop))

    def of_task(self, problem: Problem, task: int) -> "ImageSet":
        return self.of_tasks(problem, range(task, task + 1))

    def pixels(self, positions: np.ndarray | slice) -> np.ndarray:
        """The uint8 images at these positions, on the host."""
        stored = self.images[self.rows[positions]]
        release_pages(self.images)
        if self.warps is None or self.in_tasks is None:
            return stored
        # As flat rows of bytes, because NumPy is slow along an axis of three.
        domains, flat = self.in_tasks[positions], stored.reshape(len(stored), -1)
        for domain in np.unique(domains):
            own, sources = domains == domain, (3 * self.warps[domain][:, None] + np.arange(3)).ravel()
            flat[own] = flat[own].take(sources, axis=1) * (sources >= 0).view(np.uint8)
        return stored

    def on(self, device: torch.device) -> "ImageSet":
        """The same set with batches on `device`. The images move there if they leave room to train."""
        moved = self.where(slice(None))
        moved.device = device
        room = torch.cuda.mem_get_info(device)[0] / 4 if device.type == "cuda" else _MOST_RESIDENT_BYTES
        if device.type != "cpu" and len(self) * self.images[:1].nbytes < min(room, _MOST_RESIDENT_BYTES):
            moved._resident = torch.from_numpy(self.pixels(slice(None))).to(device)
        return moved

    def batches(self, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Every image once, in order, in batches of up to `size`. Each batch is as `batch` returns it."""
        for start in range(0, len(self), size):
            yield self.batch(np.arange(start, min(start + size, len(self))))

    def batch(self, positions: np.ndarray) -> tuple[Tensor, Tensor]:
        """The uint8 images (n, side, side, 3) at these positions, and their labels (n,), on the device."""
        index, labels = to_device(np.stack([positions, self.labels[positions]]), self.device)
        if self._resident is not None:
            return self._resident.index_select(0, index), labels
        return to_device(self.pixels(positions), self.device), labels


@dataclass(frozen=True)
class Tasks:
    """A run's images, split, and with the labels that the model gives them."""

    problem: Problem
    train: ImageSet
    evaluation: ImageSet
    """The test set, or the validation set if one was asked for. It may be empty."""
    calibration: ImageSet
    """Images that are not learnt, to which the probabilities are fitted. It may be empty."""
    fingerprint: str
    source: ImageData
    """How the files were read."""
    notes: Sequence[str]
    """What the split has left out or held out."""


def class_order(n_classes: int, settings: Data, seed: int) -> list[int]:
    """The data's labels in the order of learning."""
    if settings.custom_class_order:
        order = list(settings.custom_class_order)
        if sorted(order) != list(range(n_classes)):
            missing = sorted(set(range(n_classes)) - set(order))
            lacking = f"; it lacks {some(missing)}" if missing else ""
            raise UserError(
                f"--custom_class_order must list each label from 0 to {n_classes - 1} once{lacking}."
            )
        return order
    if settings.class_order_seed is not None:
        return np.random.RandomState(settings.class_order_seed).permutation(n_classes).tolist()
    if settings.permute_classes:
        # The legacy generator, so that a seed gives the tasks that it gives in Mammoth.
        return np.random.RandomState(seed).permutation(n_classes).argsort().tolist()
    return list(range(n_classes))


def task_ends(n_classes: int, settings: Data) -> list[int]:
    """The `task_ends` of a `Problem`. Where classes do not divide evenly, the first tasks get one more."""
    if settings.task_sizes and sum(settings.task_sizes) != n_classes:
        raise UserError(
            f"--task_sizes adds up to {sum(settings.task_sizes)}, but the data has {n_classes} classes."
        )
    n_tasks = settings.n_tasks or max(1, min(5, n_classes // 2))
    if n_tasks > n_classes:
        raise UserError(f"--n_tasks is {n_tasks}, but the data has only {n_classes} classes.")
    require_enough_tasks(n_tasks, settings)
    if settings.task_sizes:
        return list(accumulate(settings.task_sizes))
    return [int(part[-1]) + 1 for part in np.array_split(np.arange(n_classes), n_tasks)]


def require_enough_tasks(n_tasks: int, settings: Data) -> None:
    if settings.stop_after and settings.stop_after > n_tasks:
        raise UserError(f"--stop_after is {settings.stop_after}, but there are only {n_tasks} tasks.")
