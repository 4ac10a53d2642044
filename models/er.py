"""Experience Replay (Chaudhry et al., 2019): one cross-entropy over the stream and replay batches."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..config.published import table
from ..config.recipe import ReplayStart, StreamMask
from ..config.setting import Settings, setting
from .utils.masking import Smoothing, cross_entropy, hide, masked_to_task
from .utils.rehearsal import RehearsalModel
from .utils.step import Step


@dataclass(frozen=True)
class ReplayLoss(Settings):
    TITLE = "rehearsal"
    NEEDS_OLD_IMAGES = True
    replay_ce_weight: float | None = setting(
        None,
        "er: give replay a cross-entropy of its own, with this weight; none: one over both batches",
        minimum=0,
    )
    replay_seen_only: bool = setting(False, "er: replay sees only the logits of the tasks so far")
    replay_apart: bool = setting(
        False, "er: pass the replay batch through the network apart from the stream batch"
    )


class Er(RehearsalModel):
    NAME = "er"
    SETTINGS = [StreamMask, ReplayStart, ReplayLoss, Smoothing]
    TRACEABLE = True
    CAPTURABLE = True
    PUBLISHED = table(
        "lr",
        seq_cifar10={200: (0.1,), 500: (0.1,), 5120: (0.1,)},
        seq_cifar100={500: (0.1,), 2000: (0.1,)},
        seq_tinyimg={200: (0.1,), 500: (0.03,), 5120: (0.1,)},
        seq_mnist={200: (0.01,), 500: (0.1,), 5120: (0.1,)},
        perm_mnist={200: (0.2,), 500: (0.2,), 5120: (0.2,)},
        rot_mnist={200: (0.2,), 500: (0.2,), 5120: (0.2,)},
    )

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        if not self.replaying:
            stream = self.forward_pass(inputs, labels)
            return Step({"ce": cross_entropy(self, masked_to_task(self, stream.logits), labels)}, stream)
        options = self.config.of(ReplayLoss)
        replay_inputs, stored = self.draw()
        all_labels = torch.cat([labels, stored.labels])
        if options.replay_apart:
            stream, replay = self.forward_passes((inputs, labels), (replay_inputs, stored.labels))
        else:
            both = self.forward_pass(torch.cat([inputs, replay_inputs]), all_labels)
            stream, replay = both.rows(slice(len(inputs))), both.rows(slice(len(inputs), None))
        own, old = masked_to_task(self, stream.logits), replay.logits
        if options.replay_seen_only:
            classes = torch.arange(old.shape[1], device=self.device)
            newest_class = classes.masked_fill(self.outside_task(), 0).max()
            old = hide(old, classes > newest_class)
        if options.replay_ce_weight is None:
            terms = {"ce": cross_entropy(self, torch.cat([own, old]), all_labels)}
        else:
            terms = {"ce": cross_entropy(self, own, labels)}
            terms["replay_ce"] = options.replay_ce_weight * cross_entropy(self, old, replay.labels)
        return Step(terms, stream, replay, in_one_pass=not options.replay_apart)
