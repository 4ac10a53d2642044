"""The cross-entropy, with classes hidden from it and with smoothed labels."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional as F

from ...config.recipe import StreamMask
from ...config.setting import Settings, setting
from .continual_model import ContinualModel


@dataclass(frozen=True)
class Smoothing(Settings):
    TITLE = "optimisation"
    label_smoothing: float = setting(
        0.0, "share of each label that is spread over the visible classes", minimum=0, below=1
    )


def cross_entropy(model: ContinualModel, logits: Tensor, labels: Tensor) -> Tensor:
    """The mean cross-entropy, with `--label_smoothing` if that is on.

    torch's own smoothing would spread over hidden classes too, and be infinite.
    """
    loss = F.cross_entropy(logits, labels)
    share = model.config.of(Smoothing).label_smoothing
    if not share:
        return loss
    hidden = logits.isneginf()
    uniform = -logits.log_softmax(1).masked_fill(hidden, 0).sum(1) / (~hidden).sum(1)
    return (1 - share) * loss + share * uniform.mean()


def hide(logits: Tensor, hidden: Tensor) -> Tensor:
    """The logits, with probability 0 for the classes where `hidden` is True."""
    return logits.masked_fill(hidden, -math.inf)


def masked_to_task(model: ContinualModel, logits: Tensor) -> Tensor:
    """With `--use_cl_mask`, hide the classes outside the current task. Without it, change nothing."""
    return hide(logits, model.outside_task()) if model.config.of(StreamMask).use_cl_mask else logits
