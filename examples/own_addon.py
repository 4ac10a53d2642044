"""An add-on: python main.py --plugin examples/own_addon.py --model derpp --addons shrink"""

from dataclasses import dataclass

from torch import Tensor

from dualhsic import ContinualModel, Settings, Step, register_addon, setting


@dataclass(frozen=True)
class Shrinkage(Settings):
    shrink_weight: float = setting(
        0.01, "weight of the pooled feature's mean square", minimum=0, search=(0.001, 1)
    )


@register_addon
class Shrink(ContinualModel):
    NAME = "shrink"
    SETTINGS = [Shrinkage]

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        pooled = step.stream.features[-1].float()
        step.terms["shrink"] = self.config.of(Shrinkage).shrink_weight * pooled.square().mean()
        return step
