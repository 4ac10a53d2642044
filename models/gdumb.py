"""GDumb (Prabhu et al., 2020): keep a balanced buffer, and train a fresh network on it alone, with CutMix."""

import math
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.layers import FLAG
from ..config.pending import PendingConfig
from ..config.setting import BUDGET, Settings, setting
from ..datasets.utils.tasks import ImageSet, Problem
from ..utils.system.transfer import to_device
from .utils.frozen import FrozenCopy
from .utils.rehearsal import RehearsalModel, with_buffer
from .utils.step import Step

_IN_PLACE_OF = {"n_epochs": "fitting_epochs", "lr": "maxlr"}


@dataclass(frozen=True)
class Fitting(Settings):
    TITLE = "gdumb"
    fitting_epochs: int = setting(
        256, "epochs over the buffer, in place of --n_epochs", minimum=1, shapes=BUDGET
    )
    maxlr: float = setting(0.05, "highest learning rate, in place of --lr", above=0, search=(0.003, 0.3))
    cutmix_alpha: float = setting(1.0, "CutMix draws a patch's area from Beta(a, a); 0: no CutMix", minimum=0)

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        """As in Mammoth, the usual flags are about the stream, on which GDumb does not train."""
        for usual, own in _IN_PLACE_OF.items():
            is_overruled = pending.origins[usual] == FLAG and pending[usual] != pending[own]
            pending.derive(
                usual, pending[own], f"{FLAG}, overruled by --{own}" if is_overruled else f"as --{own}"
            )
            pending.note_idle(f"gdumb trains on its buffer with --{own} {pending[own]}", usual)


class GDumb(RehearsalModel):
    NAME = "gdumb"
    SETTINGS = [Fitting]
    DEFAULTS = {
        "buffer_policy": "balanced",
        "lr_scheduler": "restarts",
        "drop_last": False,
    }
    TUNED_ON = {"seq-digits": {"fitting_epochs": 32, "maxlr": 0.1}}
    NEEDS_STEADY_BUFFER = True
    REPLAY_BATCHES = 0

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.untrained = FrozenCopy(net)

    def begin_task(self, data: ImageSet) -> None:
        super().begin_task(data)
        super().rebalance(data)
        self.net.load_state_dict(self.untrained.net.state_dict())

    def rebalance(self, data: ImageSet) -> None:
        """The buffer has taken its share of the task before training."""

    def stream_of(self, data: ImageSet) -> ImageSet:
        return with_buffer(self, data.where(slice(0)))

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        rng, alpha, side = self.rng("cutmix"), self.config.of(Fitting).cutmix_alpha, inputs.shape[-1]
        other_labels, share = labels, 0.0
        if alpha and rng.random() < 0.5:
            half = int(side * math.sqrt(rng.beta(alpha, alpha))) // 2
            rows, columns = (
                slice(max(0, centre - half), centre + half) for centre in rng.integers(side, size=2)
            )
            others = to_device(rng.permutation(len(labels)), self.device)
            patches, inputs = inputs[others][:, :, rows, columns], inputs.clone()
            inputs[:, :, rows, columns] = patches
            other_labels, share = labels[others], patches.shape[2:].numel() / side**2
        stream = self.forward_pass(inputs, labels)
        if share:
            own_class, other_class = (
                F.one_hot(targets, self.problem.n_classes) for targets in (labels, other_labels)
            )
            stream = replace(stream, soft_labels=(1 - share) * own_class + share * other_class)
        own, other = (F.cross_entropy(stream.logits, targets) for targets in (labels, other_labels))
        return Step({"ce": (1 - share) * own + share * other}, stream)
