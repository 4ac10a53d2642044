"""Backward feature projection (Gu et al., 2023): the old features must stay an affine map of the new."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from ...utils.seeding import seeded_initialisation
from ..utils.old_network import ConsultsOldNetwork, Outputs


@dataclass(frozen=True)
class Projection(Settings):
    TITLE = "add-ons temporal_hsic, kd and bfp"
    bfp_weight: float = setting(
        2.0, "weight of the distance to the old network's feature", minimum=0, search=(0.2, 20)
    )


class BFP(ConsultsOldNetwork):
    """The term is the mean of ‖Ah + b − h′‖ / √d. Each task starts with A = I and b = 0."""

    NAME = "bfp"
    SETTINGS = [Projection]

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        width = self.probe().features[-1].shape[-1]
        # It holds A − I, so that half precision rounds the correction and not the feature.
        with seeded_initialisation(self.seed, "backward projection"):
            self.backward_projection = nn.Linear(width, width)

    def begin_task(self, data: ImageSet) -> None:
        super().begin_task(data)
        for parameter in self.backward_projection.parameters():
            nn.init.zeros_(parameter)

    def terms_against(self, now: Outputs, old: Outputs) -> dict[str, Tensor]:
        n_rows, width = now.pooled.shape
        with self.precision.autocast():
            correction = self.backward_projection(now.pooled)
        self.arithmetic.count_product(n_rows, width, width, times=3)
        distance = torch.linalg.vector_norm(now.pooled + correction - old.pooled, dim=1).mean()
        term = self.config.of(Projection).bfp_weight / math.sqrt(width) * distance
        return super().terms_against(now, old) | {"bfp": term}

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        return bool(config.of(Projection).bfp_weight)
