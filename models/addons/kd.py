"""Knowledge distillation (Hinton et al., 2015; Li and Hoiem, 2016): keep the old classes' softmax."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional as F

from ...config.setting import Settings, setting
from ..utils.old_network import ConsultsOldNetwork, Outputs


@dataclass(frozen=True)
class Distillation(Settings):
    TITLE = "add-ons temporal_hsic, kd and bfp"
    kd_weight: float = setting(
        2.0, "weight of the divergence from the old network's softmax", minimum=0, search=(0.2, 20)
    )
    kd_temperature: float = setting(2.0, "temperature of both softmaxes", above=0)


class KD(ConsultsOldNetwork):
    NAME = "kd"
    SETTINGS = [Distillation]

    def terms_against(self, now: Outputs, old: Outputs) -> dict[str, Tensor]:
        kd, n_old = self.config.of(Distillation), self.problem.n_seen(self.current_task)
        ours, theirs = ((part.logits[:, :n_old] / kd.kd_temperature).log_softmax(1) for part in (now, old))
        divergence = F.kl_div(ours, theirs, reduction="batchmean", log_target=True)
        return super().terms_against(now, old) | {"kd": kd.kd_weight * divergence}
