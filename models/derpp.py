"""Dark Experience Replay++ (Buzzega et al., 2020): replay of stored logits and of labels."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from ..config.published import table
from ..config.recipe import ReplayBatchNorm, ReplayStart, StreamMask
from ..config.setting import Settings, setting
from .der import LogitReplay
from .utils.masking import Smoothing, cross_entropy, masked_to_task
from .utils.rehearsal import RehearsalModel
from .utils.step import Step


@dataclass(frozen=True)
class DarkReplay(LogitReplay):
    beta: float = setting(0.5, "derpp, xder*: weight of the replay cross-entropy", minimum=0, search=(0.1, 3))


@dataclass(frozen=True)
class ReplayPasses(Settings):
    TITLE = "rehearsal"
    replay_together: bool = setting(False, "derpp: pass the two replay batches through the network as one")


class Derpp(RehearsalModel):
    NAME = "derpp"
    SETTINGS = [DarkReplay, ReplayPasses, StreamMask, ReplayStart, ReplayBatchNorm, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    PUBLISHED = table(
        "lr alpha beta",
        seq_cifar10={200: (0.03, 0.1, 0.5), 500: (0.03, 0.2, 0.5), 5120: (0.03, 0.1, 1)},
        seq_cifar100={500: (0.03, 0.1, 0.5), 2000: (0.03, 0.1, 0.5)},
        seq_tinyimg={200: (0.03, 0.1, 1), 500: (0.03, 0.2, 0.5), 5120: (0.03, 0.1, 0.5)},
        perm_mnist={200: (0.1, 1, 1), 500: (0.2, 1, 0.5), 5120: (0.2, 0.5, 1)},
        rot_mnist={200: (0.1, 1, 0.5), 500: (0.2, 0.5, 1), 5120: (0.2, 0.5, 0.5)},
    ) | table(
        "lr alpha beta minibatch_size",
        seq_mnist={200: (0.03, 0.2, 1, 128), 500: (0.03, 1, 0.5, 10), 5120: (0.1, 0.2, 0.5, 64)},
    )
    STORES_LOGITS = True
    REPLAY_BATCHES = 2

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        """The stream's cross-entropy, plus two terms, each on a batch of its own from the buffer.

        The "dark" batch should give the logits that were stored with it. The other is trained on its labels.
        """
        if not self.replaying:
            stream = self.forward_pass(inputs, labels)
            return Step({"ce": cross_entropy(self, masked_to_task(self, stream.logits), labels)}, stream)

        (dark_inputs, dark_stored), (replay_inputs, stored) = self.draw(), self.draw()
        if self.config.of(ReplayPasses).replay_together:
            joined = torch.cat([dark_inputs, replay_inputs]), torch.cat([dark_stored.labels, stored.labels])
            stream, both = self.forward_passes((inputs, labels), (*joined, self.replay_bn_repeats))
            dark_logits, replay = both.logits[: len(dark_inputs)], both.rows(slice(len(dark_inputs), None))
        else:
            stream, dark, replay = self.forward_passes(
                (inputs, labels),
                (dark_inputs, dark_stored.labels),
                (replay_inputs, stored.labels, self.replay_bn_repeats),
            )
            dark_logits = dark.logits
        coefficients = self.config.of(DarkReplay)
        terms = {
            "ce": cross_entropy(self, masked_to_task(self, stream.logits), labels),
            "replay_mse": coefficients.alpha * F.mse_loss(dark_logits, dark_stored.logits),
            "replay_ce": coefficients.beta * cross_entropy(self, replay.logits, replay.labels),
        }
        return Step(terms, stream, replay)
