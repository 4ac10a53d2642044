"""Predict with an exponential moving average of the weights. Training does not change."""

from dataclasses import dataclass

from torch import Tensor

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import Problem
from ..utils.continual_model import ContinualModel
from ..utils.frozen import AveragedCopy


@dataclass(frozen=True)
class Averaging(Settings):
    TITLE = "add-on ema"
    ema_decay: float = setting(
        0.999, "factor by which a step's weights fade at each later step", minimum=0, below=1
    )


class EMA(ContinualModel):
    NAME = "ema"
    SETTINGS = [Averaging]
    TUNED_ON = {"seq-digits": {"ema_decay": 0.97}}

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.averaged = AveragedCopy(net)

    def observe(self, inputs: Tensor, labels: Tensor, not_aug_inputs: Tensor) -> dict[str, Tensor]:
        terms = super().observe(inputs, labels, not_aug_inputs)
        decay = self.config.of(Averaging).ema_decay
        # Normalised over the steps so far, so that the random initial weights have no share.
        self.averaged.move_towards(self.net, (1 - decay) / (1 - decay ** (self.averaged.n_updates + 1)))
        return terms

    def predicting_net(self) -> Backbone:
        return self.averaged.net
