"""Temporal HSIC: keep each image's feature dependent on its feature in the previous task's network.

This term is the project's own. The paper's alignment pairs unrelated images; this pairs an image with itself.
"""

from dataclasses import dataclass

from torch import Tensor

from ...config.config import Config
from ...config.setting import Settings, setting
from ...utils.temporal_hsic import temporal_hsic
from ..utils.old_network import ConsultsOldNetwork, Outputs


@dataclass(frozen=True)
class Temporal(Settings):
    TITLE = "add-ons temporal_hsic, kd and bfp"
    temporal_weight: float = setting(2.0, "weight of the temporal HSIC term", minimum=0, search=(0.2, 20))


class TemporalHSIC(ConsultsOldNetwork):
    NAME = "temporal_hsic"
    SETTINGS = [Temporal]

    def terms_against(self, now: Outputs, old: Outputs) -> dict[str, Tensor]:
        term = self.config.of(Temporal).temporal_weight * temporal_hsic(now.pooled, old.pooled)
        return super().terms_against(now, old) | {"temporal_hsic": term}

    @classmethod
    def has_feature_terms(cls, config: Config) -> bool:
        return bool(config.of(Temporal).temporal_weight)
