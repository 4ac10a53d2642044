"""X-DER with a regular polytope classifier (Boschini et al., 2022; Pernici et al., 2021)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.pending import PendingConfig
from ..config.recipe import ReplayBatchNorm
from ..config.setting import Settings, setting
from ..datasets.utils.tasks import ImageSet, Problem
from ..utils.buffer import Samples
from ..utils.system.transfer import to_device
from .derpp import DarkReplay
from .utils.masking import Smoothing, cross_entropy, hide
from .utils.rehearsal import RehearsalModel
from .utils.step import ForwardPass, Step

LabelledBatch = tuple[Tensor, Tensor]
"""Normalised images and their labels."""


@dataclass(frozen=True)
class Xder(Settings):
    TITLE = "X-DER (xder*)"
    gamma: float = setting(
        0.85, "refreshed logits stay below this share of the true class's", above=0, maximum=1
    )
    constr_eta: float = setting(0.1, "weight of the future constraint", minimum=0, search=(0.001, 1))
    constr_margin: float = setting(0.3, "margin of the future constraint", minimum=0)

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        if pending["buffer_policy"] == "reservoir":
            pending.derive("buffer_policy", "balanced", "X-DER has no reservoir")


def regular_simplex(n_classes: int) -> Tensor:
    """`n_classes` equidistant unit vectors in one dimension fewer, as columns."""
    dimensions = n_classes - 1
    apex = torch.full((dimensions, 1), (1 - math.sqrt(n_classes)) / dimensions, dtype=torch.float64)
    vertices = torch.cat([torch.eye(dimensions, dtype=torch.float64), apex], 1)
    return F.normalize(vertices - vertices.mean(1, keepdim=True), dim=0).float()


def implant(stored: Tensor, fresh: Tensor, labels: Tensor, columns: slice, gamma: float) -> Tensor:
    """`stored` with `fresh` in `columns`, scaled down where it would beat the true class's logit."""
    true = stored.gather(1, labels[:, None])
    peak = fresh[:, columns].amax(1, keepdim=True)
    result = stored.clone()
    result[:, columns] = fresh[:, columns] * torch.where((peak > true) & (peak != 0), gamma * true / peak, 1)
    return result


class _Replayed(NamedTuple):
    """The different items of a step's two replay batches, so that one that is in both counts once."""

    rows: Tensor
    slots: Tensor
    counts: Tensor
    """0 for the repeats that pad these to a fixed length."""
    is_due: Tensor
    """Whether its stored logits are refreshed in this step."""

    def pick(self, of_first: Tensor, of_second: Tensor) -> Tensor:
        """From a tensor for each of the two batches, the rows of these items."""
        return torch.cat([of_first, of_second]).index_select(0, self.rows)


class XderRpc(RehearsalModel):
    NAME = "xder_rpc"
    WHY_CLASSES_NEED_ONE_TASK = "its terms treat past, present and future classes apart"
    NEEDS_STEADY_BUFFER = True
    SETTINGS = [DarkReplay, Xder, ReplayBatchNorm, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    DEFAULTS = {"replay_bn_repeats": 0}
    PUBLISHED = {("seq-cifar100", 500): {"lr": 0.03, "alpha": 0.1, "beta": 0.5}}
    STORES_LOGITS = True
    REPLAY_BATCHES = 2

    simplex: Tensor
    task_of_class: Tensor

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.xder = config.of(Xder)
        self.times_drawn = np.zeros(self.buffer.capacity, dtype=np.int64)
        task_of_class = np.searchsorted(problem.task_ends, np.arange(problem.n_classes), side="right")
        self.register_buffer("simplex", regular_simplex(problem.n_classes), persistent=False)
        self.register_buffer("task_of_class", torch.from_numpy(task_of_class), persistent=False)

    def class_logits(self, outputs: Tensor) -> Tensor:
        return outputs[:, :-1] @ self.simplex

    def masks_other_tasks(self) -> bool:
        return True

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        samples = super().sample_step(batch_size)
        if "replay" in samples:
            samples["refresh"] = self._sample_refresh(*(batch.slots for batch in samples["replay"]))
        return samples

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        if self.replaying:
            (dark_inputs, dark_stored), (replay_inputs, stored) = self.draw(), self.draw()
            stream, dark, replay = self.run_replay_passes(
                (inputs, labels), (dark_inputs, dark_stored.labels), (replay_inputs, stored.labels)
            )
        else:
            stream, replay = self.forward_pass(inputs, labels), None
        terms = {"ce": cross_entropy(self, hide(stream.logits, self.outside_task()), labels)}
        # The future constraint acts on these rows, to which replay adds its own.
        logits, counts = stream.logits, torch.ones_like(labels)
        if replay:
            weights = self.config.of(DarkReplay)
            past_logits = replay.logits[:, : self.task_classes.start]
            terms["replay_mse"] = weights.alpha * F.mse_loss(dark.logits, dark_stored.logits)
            terms["replay_ce"] = weights.beta * cross_entropy(self, past_logits, replay.labels)

            table = self.samples.get("refresh")
            if table is None:
                table = to_device(self._sample_refresh(dark_stored.slots, stored.slots), self.device)
            items = _Replayed(*table)
            fresh = items.pick(dark.logits, replay.logits)
            old_labels = items.pick(dark.labels, replay.labels)
            self._refresh_those_due(items, items.pick(dark_stored.logits, stored.logits), fresh, old_labels)
            logits, labels = torch.cat([logits, fresh]), torch.cat([labels, old_labels])
            counts = torch.cat([counts, items.counts])
        if self.task_classes.stop < self.problem.n_classes:
            terms["future"] = self.xder.constr_eta * self._future_constraint(logits, labels, counts)
        return Step(terms, stream, replay)

    def run_replay_passes(
        self, stream: LabelledBatch, dark: LabelledBatch, replay: LabelledBatch
    ) -> list[ForwardPass]:
        """The passes of a step with replay. `dark` is the batch whose stored logits are replayed."""
        return self.forward_passes(stream, (*dark, 0), (*replay, self.replay_bn_repeats))

    def _refresh_those_due(self, items: _Replayed, old: Tensor, fresh: Tensor, labels: Tensor) -> None:
        later = slice(self.task_classes.start, None)
        refreshed = implant(old, fresh.detach(), labels, later, self.xder.gamma)
        self.buffer.logits.index_copy_(0, items.slots, torch.where(items.is_due[:, None] > 0, refreshed, old))

    def _sample_refresh(self, dark_slots: Any, replay_slots: Any) -> np.ndarray:
        """The rows of `_Replayed`. An item is due with probability 1 / (times drawn in this task)."""
        all_slots = np.concatenate([dark_slots, replay_slots])
        slots, rows = np.unique(all_slots, return_index=True)
        self.times_drawn[slots] += 1
        is_due = self.rng("refresh").random(len(slots)) * self.times_drawn[slots] < 1
        table = np.stack([rows, slots, np.ones_like(rows), is_due])
        if self.executor.has_fixed_shapes:
            table = np.pad(table, ((0, 0), (0, len(all_slots) - len(slots))), mode="edge")
            table[2, len(slots) :] = 0
        return table

    def _future_constraint(self, logits: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
        """By how much future logits come too close to those of a row's own task, where they do."""
        own = hide(logits, self.task_of_class != self.task_of_class[labels][:, None]).amax(1)
        excess = (logits[:, self.task_classes.stop :].amax(1) + self.xder.constr_margin - own).relu() * counts
        return excess.sum() / (excess > 0).sum().clamp(min=1)

    def _refresh(self, stored: Samples, fresh: Tensor) -> None:
        later = slice(self.task_classes.start, None)
        self.buffer.set_logits(
            stored.slots, implant(stored.logits, fresh, stored.labels, later, self.xder.gamma)
        )

    def finish_task(self, data: ImageSet) -> None:
        super().finish_task(data)
        self.times_drawn[:] = 0

    def keep_old(self, old: Samples) -> None:
        super().keep_old(old)
        self._refresh(self.buffer.at(np.arange(len(old.slots))), self.logits_of(old.images))

    def store_new(self, images: Tensor, labels: Tensor) -> None:
        logits = self.logits_of(images)
        if self.current_task > 0:
            logits = implant(logits, logits, labels, slice(self.task_classes.start), self.xder.gamma)
        self.buffer.add_data(images, labels, logits)

    def get_extra_state(self) -> Tensor:
        return torch.from_numpy(self.times_drawn)

    def set_extra_state(self, state: Tensor) -> None:
        self.times_drawn = state.cpu().numpy().copy()
