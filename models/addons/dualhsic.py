"""The DualHSIC add-on (Wang et al., ICML 2023). It reuses the base method's passes where it can."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.general import Optimisation, Rehearsal
from ...config.hsic import Hsic, build_loss
from ...datasets.utils.tasks import Problem
from ...utils.own_pass import leaving_no_trace, preserve_buffers, uses_random_numbers
from ...utils.system.console import say
from ..utils.rehearsal import RehearsalModel
from ..utils.step import ForwardPass, Step


class DualHSIC(RehearsalModel):
    """Adds the HSIC terms to the loss of the rehearsal method that it is mixed with.

    Example:
        @register_model
        class MineWithDualHSIC(DualHSIC, Mine):
            NAME = "mine_dualhsic"
    """

    NAME = "dualhsic"
    SETTINGS = [Hsic]
    TRACEABLE = True
    CAPTURABLE = True
    NEEDS_EARLIER_TASKS = True

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        # The loss owns the projection head. As a submodule, it is trained and saved with the network.
        self.dualhsic = build_loss(config.of(Hsic), self.probe().features, self.seed, self.rng)
        self._has_announced_own_pass = False
        self._has_dropout: bool | None = None

    def sample_step(self, batch_size: int) -> dict[str, Any]:
        samples = super().sample_step(batch_size)
        if not (self.has_reached(1) and self.replaying):
            return samples
        if self.config.of(Hsic).has_a_term and not self.makes_replay_pass:
            samples |= self.sample_batches("dualhsic")
        replay_batches = samples.get("replay" if self.makes_replay_pass else "dualhsic")
        if replay_batches and self.config.of(Hsic).placebo:
            samples["placebo"] = self.dualhsic.sample_permutations(len(replay_batches[-1].slots), batch_size)
        return samples

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if not self.has_reached(1):  # the terms act from the second task on
            return step
        replay = step.replay
        if replay is None:
            if not (self.config.of(Hsic).has_a_term and self.replaying):
                return step
            replay = self._own_replay_pass()
        step.terms.update(
            self.dualhsic.terms(
                replay.features,
                replay.inputs,
                replay.labels,
                step.stream.features,
                step.stream.inputs,
                step.stream.labels if step.stream.soft_labels is None else step.stream.soft_labels,
                permutations=self.samples.get("placebo"),
            )
        )
        self._count_arithmetic(replay, step.stream)
        return step

    @torch.compiler.disable
    def _own_replay_pass(self) -> ForwardPass:
        """For a method without a labelled replay pass. It changes nothing that the method sees."""
        if not self._has_announced_own_pass:
            say("This method has no labelled replay pass, so DualHSIC makes one of its own in each step.")
            self._has_announced_own_pass = True
        inputs, stored = self.draw("dualhsic")
        with self._isolate_pass(inputs):
            return self.forward_pass(inputs, stored.labels)

    def _isolate_pass(self, inputs: Tensor) -> AbstractContextManager[None]:
        """A CUDA graph cannot reseed torch's generators, so that is left out where no layer uses them."""
        if self.executor.is_capturable:
            if self._has_dropout is None:
                with self.arithmetic.paused():
                    self._has_dropout = uses_random_numbers(self.net, inputs)
            if not self._has_dropout:
                return preserve_buffers(self.net)
        return leaving_no_trace(self.net, self.device, self.rng("dualhsic dropout"))

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        return config.of(Hsic).has_a_term

    def _count_arithmetic(self, replay: ForwardPass, stream: ForwardPass) -> None:
        """For the run's cost: the bottleneck's Gram products, forward and backward. The rest is small."""
        loss = self.dualhsic
        for batch, weight in ((replay, loss.hbr_replay), (stream, loss.hbr_stream)):
            if weight and (loss.lambda_x or loss.lambda_y):
                for layer in loss.hbr_layers or ():
                    rows = batch.features[layer]
                    self.arithmetic.count_product(len(rows), rows.shape[1:].numel(), len(rows), times=2)

    @classmethod
    def cautions(cls, config: Config, n_tasks: int | None) -> Iterator[str]:
        yield from super().cautions(config, n_tasks)
        hsic, rehearsal = config.of(Hsic), config.of(Rehearsal)
        replay_rows = min(rehearsal.buffer_size, rehearsal.minibatch_size or 1)
        least_rows = hsic.least_rows
        has_few_rows = min(replay_rows, config.of(Optimisation).batch_size) < least_rows
        if has_few_rows and hsic.has_a_term:
            yield (
                f"HSIC is zero on a batch of fewer than {least_rows} images, so terms are switched off. Raise"
                f" --batch_size, --minibatch_size and --buffer_size to {least_rows} or more."
            )
