"""A model in the middle of a run, on images of noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...config.general import Data, Hardware, Optimisation
from ...datasets.utils.tasks import ImageSet, Problem, task_ends
from ...models.utils.rehearsal import RehearsalModel
from ...training.building.execution import configure_executor
from ...training.building.model import build_model, place
from ...training.building.registry import DATASETS
from ...training.building.resolve import resolve, settings_taken
from ...training.optimisation import Optimiser
from ...training.state import training_state
from ...utils.errors import UserError
from ...utils.system.hardware import Precision
from .measuring import peak_bytes

# Neither changes what a step costs: noise has nothing to learn, and only the Fisher's shape matters.
_QUIET = {"lr": 1e-6, "fisher_samples": 2}
_IMAGES_AN_EARLIER_TASK = 4


class Workload:
    def __init__(self, given: Mapping[str, Any], device: torch.device, task: int = 2) -> None:
        taken = settings_taken(given)
        config = resolve({name: value for name, value in {**_QUIET, **given}.items() if name in taken})
        dataset, shape = DATASETS[given["dataset"]], config.of(Data)
        n_classes = getattr(dataset, "N_CLASSES", None) or 10
        names = [str(label) for label in range(n_classes)]
        ends = task_ends(n_classes, shape)
        problem = Problem(
            names, ends, shape.image_size, dataset.MEAN, dataset.STD, dataset.PADDING, dataset.FLIP
        )
        model = build_model(config, problem)
        if not isinstance(model, RehearsalModel):
            raise UserError(f"bench measures rehearsal methods, and {given['model']} is none.")
        self.model, self.device, self.rng = model, device, np.random.default_rng(0)
        self.batch_size = config.of(Optimisation).batch_size
        place(model, Precision(device, config.of(Hardware)))
        configure_executor(model)
        self.optimiser = Optimiser(model)
        self._reach(min(task, len(ends)) - 1)

    def _noise(self, classes: range, count: int) -> ImageSet:
        side = self.model.problem.image_size
        images = self.rng.integers(256, size=(count, side, side, 3), dtype=np.uint8)
        return ImageSet(images, np.arange(count), self.rng.choice(classes, count)).on(self.device)

    def _reach(self, task: int) -> None:
        model = self.model
        for earlier_task in range(task):
            model.current_task = earlier_task
            data = self._noise(model.task_classes, _IMAGES_AN_EARLIER_TASK)
            model.begin_task(data)
            model.buffer.empty()
            model.finish_task(data)
        model.current_task = task
        past = self._noise(range(max(1, model.task_classes.start)), model.buffer.capacity)
        model.buffer.empty()
        model.buffer.add_data(*past.batch(np.arange(len(past))))
        self.data = self._noise(model.task_classes, 8 * self.batch_size)
        self.optimiser.begin_epoch(0)

    def batch(self) -> tuple[Tensor, Tensor, Tensor]:
        images, labels = self.data.batch(self.rng.permutation(len(self.data))[: self.batch_size])
        return self.model.transform.augment(images, self.rng), labels, images

    def step(self) -> None:
        self.model.observe(*self.batch())

    def data_work(self) -> None:
        """All that a step does outside the network and the losses."""
        model = self.model
        _, labels, images = self.batch()
        for _ in range(model.REPLAY_BATCHES):
            model.draw()
        logits = model.buffer.logits.new_zeros(len(labels), model.buffer.logits.shape[1])
        model.buffer.add_data(images, labels, logits)

    def peak_bytes(self) -> int:
        """Of an eager step, since the replay of a CUDA graph allocates nothing."""
        executor = self.model.executor
        self.model.executor = replace(executor, compute_gradients=None)
        self.model.opt.zero_grad()
        peak = peak_bytes(self.step, training_state(self.optimiser), self.device)
        self.model.executor = executor
        return peak
