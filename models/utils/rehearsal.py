"""The base class of methods with a replay buffer."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.general import Optimisation, Rehearsal
from ...config.recipe import ReplayBatchNorm, ReplayStart
from ...datasets.utils.augmentation import Augmentation
from ...datasets.utils.tasks import ImageSet, Problem
from ...utils.buffer import Buffer, Samples
from ...utils.errors import UserError
from ...utils.system.memory import require_memory
from ..buffer_policies.base import BufferPolicy
from .continual_model import ContinualModel
from .features import BATCH_SIZE
from .step import ForwardPass, Step


class ReplayIndices(NamedTuple):
    """The random decisions for one replay batch."""

    slots: np.ndarray | Tensor
    augmentation: Augmentation | None


class RehearsalModel(ContinualModel):
    """A method with a buffer of old images. This class fills the buffer, and draws batches from it.

    Args:
        net, config, problem: As for `ContinualModel`.

    Example:
        @register_model
        class Replay(RehearsalModel):
            NAME = "replay"

            def compute_loss(self, inputs, labels):
                stream = self.forward_pass(inputs, labels)
                terms = {"ce": F.cross_entropy(stream.logits, labels)}
                if not self.replaying:
                    return Step(terms, stream)
                replay = self.labelled_replay_pass()
                terms["replay_ce"] = F.cross_entropy(replay.logits, replay.labels)
                return Step(terms, stream, replay)
    """

    SETTINGS = [Rehearsal]
    STORES_LOGITS: ClassVar[bool] = False
    """Whether the buffer keeps each image's logits from the step that stored it."""
    REPLAY_BATCHES: ClassVar[int] = 1
    """How many times a step calls `draw`."""
    REPLAYS_LABELS: ClassVar[bool] = True
    """Whether one of those batches is trained on with its labels, and returned as `Step.replay`."""
    NEEDS_STEADY_BUFFER: ClassVar[bool] = False
    """Whether the buffer must not change within a task."""

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        rehearsal = config.of(Rehearsal)
        assert rehearsal.minibatch_size is not None
        self.minibatch_size = rehearsal.minibatch_size
        self.replay_bn_repeats = config.of(ReplayBatchNorm).replay_bn_repeats
        self.learnable_slots: np.ndarray | None = None
        """If the method holds some stored images out, the others. No draw takes any but these."""
        self._per_class = rehearsal.buffer_per_class
        size = self._per_class * problem.n_classes if self._per_class else rehearsal.buffer_size
        n_logits = problem.n_classes if self.STORES_LOGITS else 0
        item_bytes = 3 * problem.image_size**2 + 8 + 4 * n_logits
        require_memory(size * item_bytes, "the buffer", "Lower --buffer_size.")
        self.buffer = Buffer(size, problem.image_size, n_logits, self.rng("reservoir"))
        self.buffer_policy: BufferPolicy = config.parts.buffer_policy(self)
        self.first_replay_task = config.of(ReplayStart).replay_from_task - 1
        if not self.buffer_policy.fills_each_step:
            self.first_replay_task = max(1, self.first_replay_task)  # until then, the buffer is empty
        elif self.NEEDS_STEADY_BUFFER or self._per_class:
            raise UserError(
                f"{self.NAME}'s buffer must not change within a task. Use --buffer_policy herding or"
                " balanced."
            )

    @property
    def replaying(self) -> bool:
        """Whether this step replays: the buffer holds images, and --replay_from_task has been reached."""
        return self.has_reached(self.first_replay_task) and not self.buffer.is_empty()

    @property
    def makes_replay_pass(self) -> bool:
        """Whether the base method's `Step` will have a `replay` pass in this step."""
        return self.replaying and self.REPLAYS_LABELS and self.REPLAY_BATCHES > 0

    def get_step_signature(self) -> Hashable:
        return super().get_step_signature(), self.buffer.is_empty()

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        samples = super().sample_step(batch_size)
        return samples | self.sample_batches("replay", self.REPLAY_BATCHES if self.replaying else 0)

    def sample_batches(self, purpose: str, count: int = 1) -> dict[str, Any]:
        """For `sample_step`: the entry that the step's first `count` calls of `draw(purpose)` read."""
        if not (count and self.executor.samples_ahead):
            return {}
        return {purpose: [self._sample_batch(purpose, self.minibatch_size) for _ in range(count)]}

    @torch.compiler.disable
    def _sample_undeclared_batch(self, purpose: str, size: int) -> ReplayIndices:
        """For a `draw` that `sample_step` has not declared, and that may be inside a compiled loss."""
        return self._sample_batch(purpose, size)

    def _sample_batch(self, purpose: str, size: int) -> ReplayIndices:
        rng = self.rng(purpose)
        if self.learnable_slots is None:
            slots = self.buffer.sample_slots(size, rng)
        else:
            slots = rng.choice(self.learnable_slots, min(size, len(self.learnable_slots)), replace=False)
        rng = self.rng(f"{purpose} augmentation")
        return ReplayIndices(
            slots, self.transform.sample_augmentation(len(slots), self.problem.image_size, rng)
        )

    def draw(self, purpose: str = "replay", size: int | None = None) -> tuple[Tensor, Samples]:
        """Draw a replay batch of different images.

        Args:
            purpose: Names the random stream. With another, the draw does not disturb the method's own.
            size: How many, if the buffer has that many. The default is --minibatch_size.

        Returns:
            The freshly augmented inputs (n, 3, side, side), and the stored items, which have `images`,
            `labels`, `logits` and `slots`.
        """
        if size is None and self.samples.get(purpose):
            indices, *self.samples[purpose] = self.samples[purpose]
        else:
            indices = self._sample_undeclared_batch(purpose, size or self.minibatch_size)
        stored = self.buffer.at(indices.slots)
        return self.transform.apply_augmentation(stored.images, indices.augmentation), stored

    def labelled_replay_pass(self) -> ForwardPass:
        """Draw a replay batch, and pass it through the network."""
        inputs, samples = self.draw()
        return self.forward_pass(inputs, samples.labels, self.replay_bn_repeats)

    def finish_step(self, step: Step, not_aug_inputs: Tensor) -> None:
        """Offer the stream's images to the buffer, and then call `remember`."""
        self.buffer_policy.offer(self, step, not_aug_inputs)
        n_offered = self.buffer.n_offered
        super().finish_step(step, not_aug_inputs)
        if self.buffer.n_offered != n_offered:
            raise UserError(
                f"`remember` has added to the buffer, which --buffer_policy {self.buffer_policy.NAME} fills."
                " To choose the images yourself, write a BufferPolicy."
            )

    def finish_task(self, data: ImageSet) -> None:
        self.rebalance(data)
        super().finish_task(data)

    @torch.no_grad()
    def rebalance(self, data: ImageSet) -> None:
        """Let the buffer policy choose anew among the stored images and the task's, if it does so."""
        n_old, size = len(self.buffer), self.buffer.capacity
        labels = np.concatenate([self.buffer.labels[:n_old].cpu().numpy(), data.labels])
        if self._per_class:
            size = int(np.bincount(labels).clip(max=self._per_class).sum())
        chosen = self.buffer_policy.choose(self, data, labels, size)
        if chosen is None:
            return
        chosen = np.asarray(chosen, np.int64)
        if len(chosen) > size or not np.isin(chosen, np.arange(len(labels))).all():
            raise UserError(
                f"the buffer policy {self.buffer_policy.NAME} must choose up to {size} positions, from 0 to"
                f" {len(labels) - 1}."
            )
        old = self.buffer.at(chosen[chosen < n_old])
        self.buffer.empty()
        if len(old.slots):
            self.keep_old(old)
        positions = chosen[chosen >= n_old] - n_old
        if len(positions):
            self.store_new(*data.batch(positions))

    def keep_old(self, old: Samples) -> None:
        self.buffer.add_data(old.images, old.labels, old.logits)

    def store_new(self, images: Tensor, labels: Tensor) -> None:
        self.buffer.add_data(images, labels, self.logits_of(images) if self.STORES_LOGITS else None)

    def logits_of(self, images: Tensor) -> Tensor:
        """The logits of uint8 images as in a replay pass: augmented, and with batch statistics."""
        n_batches = max(1, len(images) // self.config.of(Optimisation).batch_size)
        rng = self.rng("replay augmentation")
        batches = (self.transform.augment(part, rng) for part in images.tensor_split(n_batches))
        return torch.cat([self.class_logits(self.run_net(inputs, 0).logits.float()) for inputs in batches])

    # What the run asks a method, to plan and to check its training.

    @classmethod
    def why_not_on(cls, base: type[ContinualModel]) -> str:
        if not issubclass(base, RehearsalModel):
            return "it needs a replay buffer, and that model has none"
        return super().why_not_on(base)

    @classmethod
    def cautions(cls, config: Config, n_tasks: int | None) -> Iterator[str]:
        yield from super().cautions(config, n_tasks)
        first = config.of(ReplayStart).replay_from_task
        if n_tasks and first > n_tasks and config.asked_for("replay_from_task"):
            yield f"--replay_from_task {first} switches replay off: this run ends with task {n_tasks}."

    def step_cost(self, task: int) -> float:
        return 1 + self.REPLAY_BATCHES * (task >= self.first_replay_task)


def stored_batches(model: ContinualModel) -> Sequence[Tensor]:
    """A copy of the buffer's images, if the model has any."""
    if not isinstance(model, RehearsalModel) or not len(model.buffer):
        return ()
    return model.buffer.images[: len(model.buffer)].clone().split(BATCH_SIZE)


def with_buffer(model: RehearsalModel, data: ImageSet) -> ImageSet:
    """The images of `data`, and then the stored ones."""
    if model.buffer.is_empty():
        return data
    held = model.buffer.at(np.arange(len(model.buffer)))
    images = np.concatenate([data.pixels(slice(None)), held.images.cpu().numpy()])
    labels = np.concatenate([data.labels, held.labels.cpu().numpy()])
    return ImageSet(images, np.arange(len(images)), labels).on(model.device)
