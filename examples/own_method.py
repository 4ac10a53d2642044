"""A method: python main.py --plugin examples/own_method.py --model weighted_er --replay_weight 2"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional as F

from dualhsic import RehearsalModel, Settings, Step, register_model, setting
from dualhsic.models.addons.dualhsic import DualHSIC


@dataclass(frozen=True)
class Weighting(Settings):
    replay_weight: float = setting(1.0, "weight of the replay cross-entropy", minimum=0)


@register_model
class WeightedEr(RehearsalModel):
    NAME = "weighted_er"
    SETTINGS = [Weighting]

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        terms = {"ce": F.cross_entropy(stream.logits, labels)}
        if not self.replaying:
            return Step(terms, stream)
        replay = self.labelled_replay_pass()
        weight = self.config.of(Weighting).replay_weight
        terms["replay_ce"] = weight * F.cross_entropy(replay.logits, replay.labels)
        return Step(terms, stream, replay)


@register_model
class WeightedErDualHSIC(DualHSIC, WeightedEr):
    NAME = "weighted_er_dualhsic"
