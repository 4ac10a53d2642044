"""The base class of every dataset."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...config.config import Config
from ...config.general import Data, Experiment
from ...config.own_images import Extension
from ...config.setting import Settings
from ...utils.errors import UserError, some
from ...utils.system.installed import require_libraries_of
from ..reading.image_data import ImageData
from .mixing import blurred, rearranged
from .splitting import Role, Split
from .tasks import ImageSet, Problem, Tasks, class_order, require_enough_tasks, task_ends


def _unchanged(images: ImageSet) -> ImageSet:
    return images


class Benchmark:
    """A dataset. A subclass implements `load`; this class orders the classes, and cuts splits and tasks.

    Args:
        config: The run's settings. Those about the data are also in `self.settings`.

    Example:
        @register_dataset
        class SeqColours(Benchmark):
            NAME = "seq-colours"
            DEFAULTS = {"n_tasks": 2, "image_size": 8}

            def load(self):
                return ImageData.from_arrays((images, labels), None, names, self.settings.image_size)
    """

    NAME: ClassVar[str]
    """The value of `--dataset`."""
    SETTINGS: ClassVar[list[type[Settings]]] = [Extension]
    """The groups of settings that this class adds."""
    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    """Other defaults for existing settings."""
    TUNED: ClassVar[Mapping[str, Any]] = {}
    """Defaults that also override a method's own."""
    MEAN: ClassVar[Sequence[float]] = (0.5, 0.5, 0.5)
    STD: ClassVar[Sequence[float]] = (0.25, 0.25, 0.25)
    """With `MEAN`, these normalise the red, green and blue values, which run from 0 to 1."""
    PADDING: ClassVar[int] = 4
    """Augmentation moves an image by up to this many pixels."""
    FLIP: ClassVar[bool] = True
    """Whether a mirror image has the same class."""
    N_TRAINING_IMAGES: ClassVar[int | None] = None
    """With `N_CLASSES`, this lets a sweep estimate its time without reading the data."""

    def __init__(self, config: Config) -> None:
        require_libraries_of(type(self))
        self.config = config
        self.settings = config.of(Data)
        self.seed = config.of(Experiment).seed

    def load(self) -> ImageData:
        """Return the images, at the size `self.settings.image_size`."""
        raise NotImplementedError

    def tasks(self) -> Tasks:
        """The tasks of a new run. Each brings new classes, unless a subclass says otherwise."""
        return self.class_tasks(self.load())

    def tasks_again(self, stored: Problem, description: Mapping[str, Any]) -> Tasks:
        """The tasks of a stored run, whose checkpoint holds `stored` and what its run.json says."""
        return self.tasks()

    def class_tasks(self, data: ImageData) -> Tasks:
        if len(data.class_names) < 2:
            cause = f"the data has only the class {some(data.class_names)}; at least two are needed."
            raise UserError("\n  ".join([cause, *data.notes]))
        order = self.order_of_classes(data)
        class_names = [data.class_names[label] for label in order]
        problem = self.problem(data, class_names, task_ends(len(order), self.settings))
        tasks = self.assemble(data, problem, order)
        tasks = rearranged(tasks, self.task_of_each_image(tasks.train, tasks.problem))
        if self.settings.blur:
            in_tasks = tasks.train.tasks(problem)
            tasks = rearranged(
                tasks, blurred(in_tasks, len(problem.task_ends), self.settings.blur, self.seed)
            )
        return tasks

    def task_of_each_image(self, train: ImageSet, problem: Problem) -> np.ndarray:
        """Return the task in which each training image comes. By default, that is the task of its class.

        The test images stay in the tasks of their classes.

        Args:
            train: All n training images. Their `labels` number the classes in the order of learning.
            problem: `train.tasks(problem)` gives the default.

        Returns:
            Whole numbers of shape (n,), from 0. Draw any random choice from `self.seed`.
        """
        return train.tasks(problem)

    def order_of_classes(self, data: ImageData) -> list[int]:
        """The data's labels in the order of learning."""
        return class_order(len(data.class_names), self.settings, self.seed)

    def split(self, data: ImageData, problem: Problem) -> Split:
        """Which images are learnt, and which are held out."""
        return Split(data, self.settings, self.seed)

    def assemble(
        self,
        data: ImageData,
        problem: Problem,
        order: Sequence[int],
        place: Callable[[ImageSet], ImageSet] = _unchanged,
    ) -> Tasks:
        """Split the data. The classes of `order` get the labels 0, 1, and so on.

        `place` gets each part of the split, and may give its images other labels and tasks.
        """
        split = self.split(data, problem)
        return split.tasks(problem, {role: place(split.images(role, order)) for role in Role})

    def problem(self, data: ImageData, class_names: Sequence[str], ends: Sequence[int]) -> Problem:
        return Problem(
            class_names=list(class_names),
            task_ends=ends,
            image_size=self.settings.image_size,
            mean=list(self.MEAN),
            std=list(self.STD),
            padding=self.PADDING,
            flip=self.FLIP,
            augmentation=self.settings.augmentation,
            pixel_range=data.pixel_range,
        )

    def domain_problem(self, data: ImageData, class_names: Sequence[str], domains: Sequence[str]) -> Problem:
        """The problem of Domain-IL, in which each task has all classes."""
        flags = self.config.asked_for(
            "task_sizes", "permute_classes", "custom_class_order", "class_order_seed", "blur"
        )
        if flags:
            raise UserError(f"--{flags[0]} shares the classes out, but in Domain-IL each task has them all.")
        require_enough_tasks(len(domains), self.settings)
        problem = self.problem(data, class_names, [len(class_names)] * len(domains))
        return replace(problem, domains=list(domains))

    @classmethod
    def planned_tasks(cls, config: Config) -> int | None:
        """How many tasks the model will have learnt, if the settings alone tell."""
        settings = config.of(Data)
        return None if config.of(Extension).extend else settings.stop_after or settings.n_tasks

    @classmethod
    def cautions(cls, config: Config) -> Iterator[str]:
        """Warnings about settings that do not do what the user probably wants."""
        yield from ()
