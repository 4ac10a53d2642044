"""BiC (Wu et al., 2019): distillation, and a line that corrects the bias towards the newest classes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.setting import Settings, setting
from ..datasets.utils.tasks import ImageSet, Problem
from ..utils.left_out import rank_within
from ..utils.seeding import generator
from .lwf import Temperature, distillation
from .utils.features import BATCH_SIZE
from .utils.frozen import FrozenCopy
from .utils.rehearsal import RehearsalModel, with_buffer
from .utils.step import Step

_PULL_TO_IDENTITY = 1e-3
"""It keeps the line finite where the held-out images can all be told apart."""


@dataclass(frozen=True)
class BiasCorrection(Settings):
    TITLE = "lwf and bic"
    NEEDS_OLD_IMAGES = True
    valset_split: float = setting(0.1, "bic: share of the buffer that fits the correction", above=0, below=1)
    bic_weights: str = setting(
        "paper",
        "bic: the distillation weighs old classes / all classes in the paper, and T^2 / task in Mammoth",
        choices=("paper", "mammoth"),
    )


class BiC(RehearsalModel):
    NAME = "bic"
    CAPTURABLE = True
    WHY_CLASSES_NEED_ONE_TASK = "it corrects the outputs of the newest task's classes"
    SETTINGS = [BiasCorrection, Temperature]
    DEFAULTS = {"buffer_policy": "herding", "eval_classes": "seen"}
    NEEDS_STEADY_BUFFER = True
    REPLAY_BATCHES = 0

    slopes: Tensor
    offsets: Tensor

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.previous = FrozenCopy(net)
        self.register_buffer("slopes", torch.ones(problem.n_classes))
        self.register_buffer("offsets", torch.zeros(problem.n_classes))
        self.is_corrected = True

    def forward(self, inputs: Tensor) -> Tensor:
        logits = super().forward(inputs)
        return self.slopes * logits + self.offsets if self.is_corrected else logits

    def _split(self, data: ImageSet) -> tuple[ImageSet, ImageSet]:
        """The images to train on, and equally many of each class to fit the correction to."""
        joined, n_old = with_buffer(self, data), self.task_classes.start
        order = generator(self.seed, "bias correction", self.current_task).permutation(len(joined))
        ranks = rank_within(joined.labels[order])[order.argsort()]
        n_held = 0
        if n_old:
            n_held = max(1, round(self.config.of(BiasCorrection).valset_split * len(self.buffer) / n_old))
        is_held = ranks < np.minimum(n_held, np.bincount(joined.labels)[joined.labels] - 1)
        return joined.where(~is_held).on(self.device), joined.where(is_held).on(self.device)

    def stream_of(self, data: ImageSet) -> ImageSet:
        self.is_corrected = False  # until the task's end, the correction is that of `previous`
        learnt = self._split(data)[0]
        if not self.buffer.is_empty():  # its images follow those of the task
            self.learnable_slots = learnt.rows[learnt.rows >= len(data)] - len(data)
        return learnt

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream, n_old = self.forward_pass(inputs, labels), self.task_classes.start
        loss = F.cross_entropy(stream.logits[:, : self.task_classes.stop], labels)
        if not n_old:
            return Step({"ce": loss}, stream)
        temperature = self.config.of(Temperature).softmax_temp
        old = self.slopes * self.class_logits(self.previous(inputs, self.precision).logits) + self.offsets
        kept = distillation(stream.logits[:, :n_old], old[:, :n_old], temperature)
        share = n_old / self.task_classes.stop
        if self.config.of(BiasCorrection).bic_weights == "mammoth":
            share, kept = 1 / (self.current_task + 1), temperature**2 * kept
        return Step({"ce": (1 - share) * loss, "distillation": share * kept}, stream)

    def finish_task(self, data: ImageSet) -> None:
        self.learnable_slots = None
        self.slopes.fill_(1)
        self.offsets.zero_()
        held = self._split(data)[1]
        if len(held):
            self._fit_correction(held)
        super().finish_task(data)
        self.previous.take(self.net)
        self.is_corrected = True

    def _fit_correction(self, held: ImageSet) -> None:
        new = slice(self.task_classes.start, self.task_classes.stop)
        with torch.no_grad():
            logits = torch.cat(
                [self.eval()(self.transform.normalise(x)) for x, _ in held.batches(BATCH_SIZE)]
            )
        self.train()
        logits, labels = logits.cpu().double(), torch.from_numpy(held.labels)
        change = torch.zeros(2, dtype=torch.float64, requires_grad=True)

        def loss() -> Tensor:
            change.grad = None
            corrected = torch.cat([logits[:, : new.start], (1 + change[0]) * logits[:, new] + change[1]], 1)
            value = F.cross_entropy(corrected, labels) + _PULL_TO_IDENTITY * change.square().sum()
            value.backward()
            return value

        torch.optim.LBFGS([change], max_iter=100, line_search_fn="strong_wolfe").step(loss)
        self.slopes[new], self.offsets[new] = 1 + change[0].item(), change[1].item()
