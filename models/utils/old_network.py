"""What the add-ons that consult the previous task's network share: one frozen copy, and one pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from typing import NamedTuple

import torch
from torch import Tensor

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from .continual_model import ContinualModel
from .frozen import FrozenCopy
from .step import ForwardPass, Step


@dataclass(frozen=True)
class OldNetwork(Settings):
    TITLE = "add-ons temporal_hsic, kd and bfp"
    old_statistics: str = setting(
        "batch",
        "BatchNorm of the old network uses the batch's statistics, or its own",
        choices=("batch", "running"),
    )


class Outputs(NamedTuple):
    """Of the stream's rows, then the labelled replay batch's."""

    logits: Tensor
    pooled: Tensor


def _joined(logits: Sequence[Tensor], pooled: Sequence[Tensor]) -> Outputs:
    return Outputs(torch.cat(list(logits)).float(), torch.cat(list(pooled)).float())


class ConsultsOldNetwork(ContinualModel):
    """An add-on implements `terms_against`, on top of `super()`."""

    SETTINGS = [OldNetwork]
    NEEDS_EARLIER_TASKS = True
    CAPTURABLE = True

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.old_network = FrozenCopy(net)
        self._old_batch_statistics = config.of(OldNetwork).old_statistics == "batch"

    def terms_against(self, now: Outputs, old: Outputs) -> dict[str, Tensor]:
        return {}

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if self.current_task == 0:
            return step
        passes = [step.stream, step.replay] if step.replay else [step.stream]
        now = _joined([part.logits for part in passes], [part.features[-1] for part in passes])
        step.terms.update(self.terms_against(now, self._run_old_network(passes, step.in_one_pass)))
        return step

    def _run_old_network(self, passes: Sequence[ForwardPass], in_one_pass: bool) -> Outputs:
        """On the base method's own batches: under other statistics, even equal weights would disagree."""
        uses_batch_statistics = self._old_batch_statistics and not self.is_frozen
        sources = [
            part.source if part.source and uses_batch_statistics else (part.inputs, ()) for part in passes
        ]
        if in_one_pass:
            sources = [(torch.cat([part.inputs for part in passes]), ())]
        outputs, logits, pooled = {}, [], []
        for batch, slices in sources:
            if id(batch) not in outputs:
                outputs[id(batch)] = self.old_network(batch, self.precision, uses_batch_statistics)
            output = outputs[id(batch)]
            logits.append(reduce(getitem, slices, self.class_logits(output.logits.float())))
            pooled.append(reduce(getitem, slices, output.features[-1]))
        return _joined(logits, pooled)

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.old_network.take(self.net)

    def step_cost(self, task: int) -> float:
        return super().step_cost(task) * (4 / 3 if task else 1)
