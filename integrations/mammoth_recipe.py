"""The authors' three changes, made to a step of Mammoth's DER++ from outside.

A fork may have edited that model. So each change checks that the step went as it expects.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..config.recipe import ReplayBatchNorm, ReplayStart, StreamMask
from ..utils import batch_norm
from .mammoth_buffers import buffer_of, labelled_images_in
from .mammoth_tasks import Tasks
from .unfit import Unfit
from .wrapping import wrapped


@dataclass(frozen=True)
class Recipe(StreamMask, ReplayStart, ReplayBatchNorm):
    """With its defaults it changes nothing."""

    def changes(self) -> Iterator[str]:
        if self.use_cl_mask:
            yield "the stream's cross-entropy sees only the task's classes (--use_cl_mask 0 undoes that)"
        if self.replay_from_task > 1:
            yield f"replay begins in task {self.replay_from_task} (--replay_from_task 1)"
        if self.replay_bn_repeats != 1:
            times = self.replay_bn_repeats
            yield f"BatchNorm counts the labelled replay batch {times} times (--replay_bn_repeats 1)"

    @contextlib.contextmanager
    def applied(self, model: Any, tasks: Tasks, stream_labels: Tensor) -> Iterator[None]:
        """To one step."""
        with contextlib.ExitStack() as stack:
            if self.use_cl_mask:
                stack.enter_context(_stream_masked(model, stream_labels, tasks.current_classes(model)))
            if tasks.current(model) + 1 < self.replay_from_task:
                stack.enter_context(_without_replay(model))
            elif self.replay_bn_repeats != 1:
                stack.enter_context(_replay_counted(model, self.replay_bn_repeats))
            yield


def _edited(finding: str, cure: str) -> Unfit:
    return Unfit(f"the authors' recipe does not fit this DER++: {finding}. Add {cure}")


@contextlib.contextmanager
def _stream_masked(model: Any, stream_labels: Tensor, classes: range) -> Iterator[None]:
    was_masked = False

    def masked_loss(loss: Callable[..., Tensor], logits: Tensor, labels: Any, **options: Any) -> Tensor:
        nonlocal was_masked
        if labels is stream_labels:
            was_masked = True
            columns = torch.arange(logits.shape[1], device=logits.device)
            logits = logits.masked_fill((columns < classes.start) | (columns >= classes.stop), -math.inf)
        return loss(logits, labels, **options)

    with wrapped(model, "loss", masked_loss):
        yield
    if not was_masked:
        raise _edited("it does not call self.loss on the stream's labels alone", "--use_cl_mask 0")


@contextlib.contextmanager
def _without_replay(model: Any) -> Iterator[None]:
    def refuse(*arguments: Any, **named: Any) -> None:
        raise _edited("it draws from a buffer that says that it is empty", "--replay_from_task 1")

    buffer = buffer_of(model)
    with wrapped(buffer, "is_empty", lambda _: True), wrapped(buffer, "get_data", refuse):
        yield


@contextlib.contextmanager
def _replay_counted(model: Any, times: int) -> Iterator[None]:
    """The labelled replay batch is the second draw. It must have one pass, and then its cross-entropy."""
    drawn_labels: list[Tensor] = []
    events: list[str] = []

    def get_data(original: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        drawn = original(*arguments, **named)
        drawn_labels.extend(batch.labels for batch in labelled_images_in(drawn))
        events.append("draw")
        if events.count("draw") == 2:
            counting.enter_context(batch_norm.counted(batch_norm.batch_norms(model.net), times))
        return drawn

    def forward(original: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        if events.count("draw") == 2 and "labelled loss" not in events:
            events.append("pass")
        return original(*arguments, **named)

    def loss(original: Callable[..., Tensor], logits: Tensor, labels: Any, **options: Any) -> Tensor:
        if any(labels is own for own in drawn_labels):
            events.append("labelled loss")
            counting.close()
        return original(logits, labels, **options)

    with (
        contextlib.ExitStack() as counting,
        wrapped(buffer_of(model), "get_data", get_data),
        wrapped(model.net, "forward", forward),
        wrapped(model, "loss", loss),
    ):
        yield
    if events not in ([], ["draw", "draw", "pass", "labelled loss"]):
        raise _edited(
            "its labelled replay pass is not that of the second of two draws", "--replay_bn_repeats 1"
        )
