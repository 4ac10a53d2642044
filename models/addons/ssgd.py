"""Stable SGD (Mirzadeh et al., 2020): dropout, and a learning rate that falls from task to task."""

from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn import functional as F

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import Problem
from ...utils.errors import UserError
from ..utils.continual_model import ContinualModel


@dataclass(frozen=True)
class StableSgd(Settings):
    TITLE = "add-on ssgd"
    ssgd_dropout: float = setting(
        0.05, "dropout in the residual blocks", minimum=0, below=1, search=(0.05, 0.25)
    )
    ssgd_decay: float = setting(
        0.95, "factor on the learning rate for each task", above=0, maximum=1, search=(0.8, 1)
    )


class StableSGD(ContinualModel):
    NAME = "ssgd"
    SETTINGS = [StableSgd]

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        probability = config.of(StableSgd).ssgd_dropout
        if probability and not net.dropout_sites():
            raise UserError(
                "stable SGD finds no layer to drop out. Give the backbone a dropout_sites method."
            )

        def drop_out(layer: nn.Module, inputs: object, output: Tensor) -> Tensor:
            return F.dropout(output, probability, layer.training)

        for layer in net.dropout_sites():
            layer.register_forward_hook(drop_out)

    def rate_factor(self) -> float:
        return super().rate_factor() * self.config.of(StableSgd).ssgd_decay ** self.current_task
