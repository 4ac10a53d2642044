"""CLS-ER (Arani et al., 2022): ER, with replay logits pulled to a fast or a slow average of the weights."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.published import table
from ..config.setting import Settings, setting
from ..datasets.utils.tasks import Problem
from .er import Er
from .utils.frozen import AveragedCopy
from .utils.step import Step


@dataclass(frozen=True)
class Consistency(Settings):
    TITLE = "CLS-ER (clser)"
    NEEDS_OLD_IMAGES = True
    reg_weight: float = setting(
        0.1, "weight of the error against the averages' logits", minimum=0, search=(0.03, 3)
    )


@dataclass(frozen=True)
class Memories(Settings):
    TITLE = "CLS-ER (clser)"
    stable_model_update_freq: float = setting(
        0.7, "probability that a step updates the slow average", above=0, maximum=1
    )
    plastic_model_update_freq: float = setting(0.9, "the same for the fast average", above=0, maximum=1)
    stable_model_alpha: float = setting(
        0.999, "decay of the slow average, which predicts", minimum=0, below=1
    )
    plastic_model_alpha: float = setting(0.999, "decay of the fast average", minimum=0, below=1)


_TUNED = (
    "lr reg_weight stable_model_update_freq plastic_model_update_freq stable_model_alpha plastic_model_alpha"
)


class Clser(Er):
    NAME = "clser"
    CAPTURABLE = True
    SETTINGS = [Consistency, Memories]
    PUBLISHED = table(
        _TUNED,
        seq_cifar10={
            size: (0.1, 0.15, slow, fast, 0.999, 0.999)
            for size, slow, fast in ((200, 0.1, 0.3), (500, 0.1, 0.9), (5120, 0.8, 1))
        },
        seq_tinyimg={
            size: (0.05, 0.1, slow, 0.08, 0.999, 0.999)
            for size, slow in ((200, 0.04), (500, 0.05), (5120, 0.07))
        },
        perm_mnist={n: (0.2, 1, slow, 1, 0.99, 0.99) for n, slow in ((200, 0.8), (500, 0.8), (5120, 0.9))},
        rot_mnist=dict.fromkeys((200, 500, 5120), (0.2, 0.75, 1, 1, 0.999, 0.99)),
    ) | table(
        f"{_TUNED} minibatch_size",
        seq_mnist={
            200: (0.03, 2, 0.9, 1, 0.99, 0.99, 128),
            500: (0.1, 2, 0.9, 1, 0.99, 0.99, 32),
            5120: (0.1, 2, 0.8, 1, 0.99, 0.99, 32),
        },
    )

    TUNED_ON = {"seq-digits": dict(zip(_TUNED.split()[2:], (0.9, 1, 0.97, 0.97), strict=True))}

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.memories = config.of(Memories)
        self.stable, self.plastic = AveragedCopy(net), AveragedCopy(net)
        self.n_steps = 0

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        replay = step.replay
        if replay:
            # The averages gather their own BatchNorm statistics, from the replay batches.
            slow, fast = (
                (copy if self.is_frozen else copy.tracking)(replay.inputs, self.precision).logits.float()
                for copy in (self.stable, self.plastic)
            )
            slow_belief, fast_belief = (
                logits.softmax(1).gather(1, replay.labels[:, None]) for logits in (slow, fast)
            )
            targets = torch.where(slow_belief > fast_belief, slow, fast)
            # With BatchNorm, the targets compare only with a pass of the replay batch alone.
            logits = self(replay.inputs) if self.batch_norms else replay.logits
            step.terms["consistency"] = self.config.of(Consistency).reg_weight * F.mse_loss(logits, targets)
        return step

    def remember(self, step: Step, not_aug_inputs: Tensor) -> None:
        super().remember(step, not_aug_inputs)
        self.n_steps += 1
        memories = self.memories
        for copy, probability, decay in (
            (self.plastic, memories.plastic_model_update_freq, memories.plastic_model_alpha),
            (self.stable, memories.stable_model_update_freq, memories.stable_model_alpha),
        ):
            if self.rng("averages").random() < probability:
                # Until replay begins, the averages have no statistics of their own.
                share = max(1 - decay, 1 / (self.n_steps + 1))
                copy.move_towards(self.net, share, with_statistics=step.replay is None)

    def predicting_net(self) -> Backbone:
        return self.stable.net

    def get_extra_state(self) -> int:
        return self.n_steps

    def set_extra_state(self, state: int) -> None:
        self.n_steps = state
