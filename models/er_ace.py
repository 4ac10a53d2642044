"""ER with an asymmetric cross-entropy (Caccia et al., 2022): the stream does not push old classes down."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.recipe import ReplayBatchNorm, ReplayStart
from ..config.setting import Settings, setting
from ..datasets.utils.tasks import Problem
from .utils.masking import Smoothing, cross_entropy, hide
from .utils.rehearsal import RehearsalModel
from .utils.step import Step


@dataclass(frozen=True)
class MaskStart(Settings):
    TITLE = "rehearsal"
    mask_from_task: int = setting(2, "er_ace: the first task in which the stream is masked", minimum=1)


class ErAce(RehearsalModel):
    NAME = "er_ace"
    WHY_CLASSES_NEED_ONE_TASK = "its mask shields the classes of earlier tasks from the stream"
    SETTINGS = [ReplayStart, ReplayBatchNorm, MaskStart, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    DEFAULTS = {"replay_from_task": 2}
    PUBLISHED = {("seq-cifar100", 500): {"lr": 0.03}, ("seq-cifar100", 2000): {"lr": 0.03}}

    highest_label: Tensor

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.register_buffer("highest_label", torch.tensor(0))

    def n_stream_classes(self, task: int) -> int:
        is_masked = task >= self.config.of(MaskStart).mask_from_task - 1
        if is_masked and not self.problem.shared_classes.get(task):
            return self.problem.n_classes - self.problem.classes_of(task).start
        return self.problem.n_classes

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        self.highest_label.clamp_(min=labels.max())
        if self.replaying:
            replay_inputs, stored = self.draw()
            replay_batch = replay_inputs, stored.labels, self.replay_bn_repeats
            stream, replay = self.forward_passes((inputs, labels), replay_batch)
        else:
            stream, replay = self.forward_pass(inputs, labels), None
        logits = stream.logits
        if self.has_reached(self.config.of(MaskStart).mask_from_task - 1):
            classes = torch.arange(self.problem.n_classes, device=self.device)
            absent = (classes != labels[:, None]).all(0)
            logits = hide(logits, absent & (classes < self.highest_label))
        terms = {"ce": cross_entropy(self, logits, labels)}
        if replay:
            terms["replay_ce"] = cross_entropy(self, replay.logits, replay.labels)
        return Step(terms, stream, replay)
