"""What a run will cost, from its settings alone. No data is read."""

import itertools
import time
from dataclasses import dataclass

import numpy as np
import torch

from ...config.config import Config
from ...config.general import Data, Experiment, Hardware, Optimisation, Output
from ...datasets.reading.image_data import ImageData
from ...datasets.utils.benchmark import Benchmark
from ...datasets.utils.tasks import Tasks
from ...models.utils.continual_model import ContinualModel
from ...models.utils.rehearsal import RehearsalModel
from ...training.building.model import build_model, place
from ...training.cautions import check_model
from ...training.plan import n_steps, training_sets
from ...utils.system.hardware import Precision, torch_configured

ASSUMED_IMAGES = 10_000
"""For data whose size is known only once it has been read."""

_MOST_TIMED_IMAGES_ON_A_CPU = 16
_SECONDS_OF_TIMING = 0.5


@dataclass(frozen=True)
class Cost:
    seconds: float
    n_bytes: int
    is_size_assumed: bool


class Estimator:
    """A run's time is the images that pass through its network, times the measured time of one."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._seconds_an_image: dict[str, float] = {}

    def cost(self, config: Config) -> Cost:
        """Raises what the run would raise on account of its settings."""
        n_images = config.parts.dataset.N_TRAINING_IMAGES
        tasks = _blank_tasks(config)
        model = build_model(config, tasks.problem)
        if n_images:  # or its classes are unknown too
            check_model(model, tasks, is_new=True)
        batch_size = config.of(Optimisation).batch_size
        step_counts = [n_steps(model, task, data) for task, data in enumerate(training_sets(model, tasks))]
        n_passing = sum(count * batch_size * model.step_cost(task) for task, count in enumerate(step_counts))
        n_bytes = _checkpoint_bytes(model, offered_count=sum(step_counts) * batch_size)
        return Cost(n_passing * self._timed(model), n_bytes, not n_images)

    def _timed(self, model: ContinualModel) -> float:
        config, side = model.config, model.problem.image_size
        hardware, is_frozen = config.of(Hardware), config.of(Optimisation).freeze == "all"
        shapes = [weight.shape for name, weight in model.net.named_parameters() if "classifier" not in name]
        key = repr([config.of(Experiment).backbone, shapes, side, hardware, is_frozen])
        if key not in self._seconds_an_image:
            n = config.of(Optimisation).batch_size
            n = max(2, min(n, _MOST_TIMED_IMAGES_ON_A_CPU) if self.device.type == "cpu" else n)
            with torch_configured(self.device, hardware), torch.set_grad_enabled(not is_frozen):
                place(model, Precision(self.device, hardware))
                self._seconds_an_image[key] = _seconds_a_pass(model, torch.randn(n, 3, side, side)) / n
        return self._seconds_an_image[key]


def _seconds_a_pass(model: ContinualModel, inputs: torch.Tensor) -> float:
    """Forward and backward. The first pass warms up, and does not count."""
    inputs, ends = inputs.to(model.device), list[float]()
    while len(ends) < 2 or ends[-1] - ends[0] < _SECONDS_OF_TIMING:
        total = model.run_net(inputs).logits.float().mean()
        if total.requires_grad:
            total.backward()
        (total + next(model.net.parameters()).sum()).item()  # this waits for the device
        ends.append(time.perf_counter())
    return min(later - earlier for earlier, later in itertools.pairwise(ends))


def _checkpoint_bytes(model: ContinualModel, offered_count: int) -> int:
    settings = model.config.of(Optimisation)
    tensors = [value for value in model.state_dict().values() if isinstance(value, torch.Tensor)]
    n_moments = 2 if "adam" in settings.optimizer else int(bool(settings.optim_mom))
    n_bytes = sum(own.nbytes for own in tensors) + n_moments * sum(own.nbytes for own in model.parameters())
    if isinstance(model, RehearsalModel):  # a checkpoint leaves out the buffer's unused rows
        unused_count = max(0, model.buffer.capacity - offered_count)
        n_bytes -= sum(own[:unused_count].nbytes for own in model.buffer.buffers())
    n_files = {"never": 0, "task": 1 + len(model.problem.task_ends)}.get(model.config.of(Output).savecheck, 1)
    return n_bytes * n_files


def _blank_tasks(config: Config) -> Tasks:
    """The dataset's own way of making tasks, on blank images in equally large classes."""
    dataset, settings = config.parts.dataset, config.of(Data)
    if dataset.N_TRAINING_IMAGES:
        n_classes, n_images = dataset.N_CLASSES, dataset.N_TRAINING_IMAGES
    else:
        n_classes = sum(settings.task_sizes) or len(settings.custom_class_order)
        n_classes = n_classes or 2 * (settings.n_tasks or max(5, settings.stop_after or 0))
        dataset, n_images = Benchmark, ASSUMED_IMAGES
    images = np.broadcast_to(np.uint8(0), (n_images, settings.image_size, settings.image_size, 3))
    labels, names = np.arange(n_images) * n_classes // n_images, list(map(str, range(n_classes)))
    data = ImageData(images, labels, images[:n_classes], np.arange(n_classes), names, "")
    blank = type("Blank", (dataset,), {"load": lambda _: data, "split": Benchmark.split})
    return blank(config).tasks()
