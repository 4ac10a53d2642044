"""Reading the loss terms from the device, and noticing that a run has diverged."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..datasets.utils.tasks import ImageSet
from ..models.utils.continual_model import ContinualModel
from ..utils.errors import Diverged, UserError, some
from .storage.position import Position


class _Unread(NamedTuple):
    number: int
    terms: dict[str, Tensor]
    logged: dict[str, Tensor | float]


class LossReader:
    """Adds each step's terms to the sums of the epoch in `position`.

    Reading a value makes the host wait for the device. So the terms of `read_every` steps are read together.
    """

    def __init__(self, position: Position, read_every: int) -> None:
        self.position = position
        self.read_every = read_every
        self.latest: dict[str, float] = {}
        self._unread: list[_Unread] = []

    def add(self, terms: dict[str, Tensor], logged: dict[str, Tensor | float]) -> None:
        """Call it once `position` has counted the step. `logged` has what the model has logged in it."""
        self._unread.append(_Unread(self.position.step, terms, logged))
        if len(self._unread) >= self.read_every:
            self.read()

    def read(self) -> None:
        position = self.position
        unread, self._unread = self._unread, []
        terms = iter(numbers([term for step in unread for term in step.terms.values()]))
        logged = iter(numbers([value for step in unread for value in step.logged.values()]))
        for step in unread:
            self.latest = {name: next(terms) for name in step.terms}
            for name, value in self.latest.items():
                if not math.isfinite(value):
                    raise Diverged(
                        f"the loss term {name} is {value} at task {position.task + 1}, "
                        f"epoch {position.epoch + 1}, step {step.number}"
                    )
                position.epoch_sums[name] = position.epoch_sums.get(name, 0.0) + value
            for name in step.logged:
                position.epoch_logs.setdefault(name, []).append(next(logged))


def numbers(values: Sequence[Tensor | float]) -> list[float]:
    """The values on the host. All tensors of one device are read in one wait."""
    found: list[Any] = list(values)
    for device in {value.device for value in values if isinstance(value, Tensor)}:
        positions = [
            n for n, value in enumerate(values) if isinstance(value, Tensor) and value.device == device
        ]
        stacked = torch.stack([found[n].float().reshape(()) for n in positions])
        for position, number in zip(positions, stacked.tolist(), strict=True):
            found[position] = number
    return found


def require_finite_weights(model: nn.Module, when: str) -> None:
    """The last update can ruin the weights before any loss shows it."""
    tensors = [*model.named_parameters(), *model.named_buffers()]
    floats = {name: tensor for name, tensor in tensors if tensor.is_floating_point()}
    are_finite = torch.stack([tensor.isfinite().all() for tensor in floats.values()]).tolist()
    for name, is_finite in zip(floats, are_finite, strict=True):
        if not is_finite:
            raise Diverged(f"{name} is not finite {when}")


@contextlib.contextmanager
def explaining_a_masked_label(model: ContinualModel, stream: ImageSet) -> Iterator[None]:
    """The loss of an image whose own class is masked is infinite, and no lower rate would cure that."""
    try:
        yield
    except Diverged:
        outside = model.problem.outside(model.current_task, torch.device("cpu")).numpy()
        strangers = np.unique(stream.labels[outside[stream.labels]])
        if not (model.masks_other_tasks() and len(strangers)):
            raise
        names = some(model.problem.class_names[label] for label in strangers)
        raise UserError(
            f"stream_of has put images of {names} into task {model.current_task + 1}, but the mask hides"
            " other tasks' classes, so their loss is infinite. Lift the mask with --use_cl_mask 0, or have"
            " the dataset's task_of_each_image put the images into this task."
        ) from None
