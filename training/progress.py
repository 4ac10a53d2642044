"""Showing how far a run is: a bar on a terminal, plain lines in a log."""

import time
from collections.abc import Mapping, Sequence

from ..config.general import Experiment, Hardware
from ..datasets.utils.tasks import ImageSet
from ..models.utils.continual_model import ContinualModel
from ..utils.system import console
from .plan import epochs_of, n_steps
from .storage.position import Position

_SECONDS_BETWEEN_LINES = 15
_STEPS_BEFORE_ESTIMATE = 2
_LONG_RUN_SECONDS = 3600


class Progress:
    """The time left follows from the steps so far, with each task's steps weighted by their cost."""

    def __init__(self, model: ContinualModel, training_sets: Sequence[ImageSet], position: Position) -> None:
        self._model = model
        self._position = position
        self._costs = [model.step_cost(task) for task in range(len(training_sets))]
        self._steps = [n_steps(model, task, data) for task, data in enumerate(training_sets)]
        self._bar = console.progress_bar(
            sum(self._steps), "", "step", bar_format="{percentage:3.0f}%|{bar:8}| {desc}"
        )
        self._started: float | None = None
        self._cost_done = 0.0
        self._steps_timed = 0
        self._last_line = -float("inf")

    @property
    def task_label(self) -> str:
        return f"task {self._position.task + 1}/{len(self._steps)}"

    def begin_task(self, stream: ImageSet) -> None:
        """`stream` may have more images than the task, as when a method adds its buffer."""
        task = self._position.task
        self._steps[task] = n_steps(self._model, task, stream)
        self._n_epochs = epochs_of(self._model, task)
        if self._steps_timed:  # a log soon gets a line of the new task
            self._last_line = min(self._last_line, time.monotonic() - _SECONDS_BETWEEN_LINES + 0.5)

    def step_done(self, steps_of_an_epoch: int, terms: Mapping[str, float]) -> None:
        now, task, epoch = time.monotonic(), self._position.task, self._position.epoch
        if self._started is None:  # the first step pays for warming up
            self._started = now
            return
        self._cost_done += self._costs[task]
        self._steps_timed += 1
        steps_done = epoch * steps_of_an_epoch + self._position.step
        cost_left = sum(cost * n for cost, n in zip(self._costs[task:], self._steps[task:], strict=True))
        cost_left -= steps_done * self._costs[task]
        seconds_left = cost_left * (now - self._started) / self._cost_done
        if self._steps_timed == _STEPS_BEFORE_ESTIMATE and seconds_left > _LONG_RUN_SECONDS:
            self._advise_a_preset(seconds_left)
        losses = "  ".join(f"{name} {value:.3g}" for name, value in terms.items())
        place = f"{self.task_label}  epoch {epoch + 1}/{self._n_epochs}"
        line = f"{place}  {console.duration(seconds_left)} left  {losses}"
        if console.interactive():
            self._bar.total = sum(self._steps)
            self._bar.set_description_str(line, refresh=False)
            self._bar.update(sum(self._steps[:task]) + steps_done - self._bar.n)
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            console.say(line)
            self._last_line = now

    def _advise_a_preset(self, seconds_left: float) -> None:
        config = self._model.config
        if self._model.device.type == "cpu" and not (
            config.of(Experiment).preset or config.of(Hardware).compile
        ):
            console.warn(
                f"this run will take about {console.duration(seconds_left)} on this CPU. --preset fast and"
                " --preset cpu are protocols that take far less."
            )

    def close(self) -> None:
        self._bar.close()
