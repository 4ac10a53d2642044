"""Dark Experience Replay (Buzzega et al., 2020): replay of stored logits, without labels."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional as F

from ..config.published import table
from ..config.recipe import ReplayStart, StreamMask
from ..config.setting import Settings, setting
from .utils.masking import Smoothing, cross_entropy, masked_to_task
from .utils.rehearsal import RehearsalModel
from .utils.step import Step


@dataclass(frozen=True)
class LogitReplay(Settings):
    TITLE = "rehearsal"
    NEEDS_OLD_IMAGES = True
    alpha: float = setting(
        0.1, "der, derpp, xder*, lwf: weight of the error on old logits", minimum=0, search=(0.03, 3)
    )


class Der(RehearsalModel):
    NAME = "der"
    SETTINGS = [LogitReplay, StreamMask, ReplayStart, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    PUBLISHED = table(
        "lr alpha",
        seq_cifar10={200: (0.03, 0.3), 500: (0.03, 0.3), 5120: (0.03, 0.3)},
        seq_cifar100={500: (0.03, 0.3), 2000: (0.03, 0.3)},
        seq_tinyimg={200: (0.03, 0.1), 500: (0.03, 0.1), 5120: (0.03, 0.1)},
        perm_mnist={200: (0.2, 1), 500: (0.2, 1), 5120: (0.2, 0.5)},
        rot_mnist={200: (0.2, 1), 500: (0.2, 0.5), 5120: (0.2, 0.5)},
    ) | table(
        "lr alpha minibatch_size",
        seq_mnist={200: (0.03, 0.2, 10), 500: (0.03, 1, 128), 5120: (0.1, 0.5, 128)},
    )
    TUNED_ON = {"seq-digits": {"alpha": 1.0}}
    STORES_LOGITS = True
    REPLAYS_LABELS = False

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        if not self.replaying:
            stream = self.forward_pass(inputs, labels)
            return Step({"ce": cross_entropy(self, masked_to_task(self, stream.logits), labels)}, stream)
        dark_inputs, stored = self.draw()
        stream, dark = self.forward_passes((inputs, labels), (dark_inputs, stored.labels))
        terms = {
            "ce": cross_entropy(self, masked_to_task(self, stream.logits), labels),
            "replay_mse": self.config.of(LogitReplay).alpha * F.mse_loss(dark.logits, stored.logits),
        }
        return Step(terms, stream)
