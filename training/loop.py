"""The training loop: task by task, epoch by epoch, batch by batch.

All that says how far it has come is in a `Position`. So it can stop after any step, and go on from there with
the same result.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..config.general import Evaluation, Optimisation, Output
from ..datasets.utils.tasks import ImageSet, Tasks
from ..utils.errors import Interrupted
from ..utils.seeding import generator
from .losses import LossReader, explaining_a_masked_label, require_finite_weights
from .optimisation import Optimiser
from .plan import batch_sizes, epochs_of, training_sets
from .progress import Progress
from .reestimation import reestimate_batch_norm
from .signals import StopRequest
from .storage.position import Position


@dataclass(frozen=True)
class Hooks:
    """What the run does at these points of the loop."""

    after_step: Callable[[], None]
    after_epoch: Callable[[dict[str, Any]], None]
    """It gets the epoch's line of losses.jsonl."""
    after_task: Callable[[], None]
    save: Callable[[], None]


class Trainer:
    def __init__(
        self, optimiser: Optimiser, tasks: Tasks, position: Position, hooks: Hooks, stop: StopRequest
    ) -> None:
        self.model = optimiser.model
        self.optimiser = optimiser
        self.position = position
        self.hooks = hooks
        self.stop = stop
        self.training_sets = training_sets(self.model, tasks)
        self.progress = Progress(self.model, self.training_sets, position)
        self.output = self.model.config.of(Output)
        # A CPU has no queue to wait for.
        self.losses = LossReader(position, 1 if self.model.device.type == "cpu" else self.output.log_every)
        self._clock = self._last_save = time.monotonic()

    def train(self) -> None:
        with contextlib.closing(self.progress):
            for data in self.training_sets[self.position.task :]:
                self._stop_if_asked()
                self._train_task(data.on(self.model.device))

    def _train_task(self, data: ImageSet) -> None:
        model, position = self.model, self.position
        model.current_task = position.task
        model.current_epoch, model.current_step = position.epoch, position.total_steps
        if not position.task_begun:
            model.train().zero_grad()
            model.begin_task(data)
            self.optimiser.restart()
            position.task_begun = True

        stream = model.stream_of(data)
        n_epochs = epochs_of(model, position.task)
        self.progress.begin_task(stream)
        while position.epoch < n_epochs:
            with explaining_a_masked_label(model, stream):
                self._train_epoch(stream)
            if position.epoch < n_epochs:
                self._save_if_due()

        self._finish_task(data)
        self.hooks.after_task()
        position.next_task()
        self._save()

    def _train_epoch(self, data: ImageSet) -> None:
        model, position = self.model, self.position
        model.current_epoch = position.epoch
        if not position.step:  # within an epoch, the checkpoint has the rates and the modes
            self.optimiser.begin_epoch(position.epoch)
        batches = self._batches_of_epoch(data)
        for rows in batches[position.step :]:
            self.optimiser.begin_step(position.epoch + (position.step + 0.5) / len(batches))
            epochs_done = position.epoch + position.step / len(batches)
            model.task_progress = epochs_done / epochs_of(model, position.task)
            terms = model.learn_batch(data, rows)  # the step itself
            position.next_step()
            model.current_step = position.total_steps
            self.hooks.after_step()
            self.losses.add(terms, model.take_logged())
            self.progress.step_done(len(batches), self.losses.latest)
            self._stop_if_asked()
            if not model.takes_steps(position.task):  # its one epoch may be long
                self._save_if_due()
        self.losses.read()
        record = position.next_epoch(self.optimiser.rate_of_epoch(position.epoch), len(batches))
        self.hooks.after_epoch(record)

    def _batches_of_epoch(self, data: ImageSet) -> list[np.ndarray]:
        """The positions in `data` of each batch. They depend on the seed, the task and the epoch alone."""
        rng = generator(self.model.seed, "shuffling", self.position.task, self.position.epoch)
        sizes = batch_sizes(len(data), self.model.config.of(Optimisation))
        *batches, _dropped = np.split(rng.permutation(len(data)), np.cumsum(sizes, dtype=int))
        return batches

    def _finish_task(self, data: ImageSet) -> None:
        """Let the method end the task, and then fit the classifiers."""
        model = self.model
        for classifier in model.classifiers.values():
            classifier.before_task_ends(model)
        model.train().zero_grad()  # a checkpoint holds no gradients, so no hook may find any
        model.finish_task(data)
        if model.config.of(Evaluation).bn_reestimate and not model.is_frozen:
            reestimate_batch_norm(model, data)
        self._require_finite_weights()
        model.eval()
        with torch.no_grad():
            for classifier in model.classifiers.values():
                classifier.fit(model, data)

    def _require_finite_weights(self) -> None:
        require_finite_weights(
            self.model, f"after step {self.position.total_steps}, in {self.progress.task_label}"
        )

    def _save(self) -> None:
        self.losses.read()
        self._require_finite_weights()
        self.position.seconds += time.monotonic() - self._clock
        self._clock = time.monotonic()
        self.hooks.save()
        self._last_save = time.monotonic()

    def _save_if_due(self) -> None:
        if time.monotonic() - self._last_save >= 60 * self.output.checkpoint_minutes:
            self._save()

    def _stop_if_asked(self) -> None:
        if self.stop.number:
            self._save()
            place = f"{self.progress.task_label}, epoch {self.position.epoch + 1}, step {self.position.step}"
            raise Interrupted(self.stop.number, f"stopped at {place}.")
