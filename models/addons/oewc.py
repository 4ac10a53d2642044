"""Online EWC (Schwarz et al., 2018): the penalty λ Σ F (θ − θ*)², with F ← γF + a task's Fisher."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad_and_value, vmap
from torch.nn import functional as F

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from ..utils.continual_model import ContinualModel
from ..utils.curvature import Curvature, fisher_batches, flat_parameters
from ..utils.step import Step


@dataclass(frozen=True)
class Ewc(Settings):
    TITLE = "add-ons oewc and olap"
    ewc_lambda: float = setting(0.1, "weight of the EWC penalty", minimum=0, search=(0.1, 100))
    ewc_gamma: float = setting(1.0, "decay of earlier tasks' Fisher information", minimum=0, maximum=1)
    ewc_fisher: str = setting(
        "sampled",
        "sampled: labels are drawn from the model; labelled: only the true label's part, as in Mammoth",
        choices=("sampled", "labelled"),
    )


def fisher_diagonal(
    net: nn.Module,
    class_logits: Callable[[Tensor], Tensor],
    batches: Iterable[tuple[Tensor, Tensor]],
    is_weighted: bool = False,
) -> Tensor:
    """The mean square of each sample's own gradient, in the order of `flat_parameters`.

    If `is_weighted`, a sample counts as much as its label is probable.
    """
    parameters = {name: parameter.detach() for name, parameter in net.named_parameters()}

    def loss(parameters: dict[str, Tensor], image: Tensor, label: Tensor) -> Tensor:
        return F.cross_entropy(
            class_logits(functional_call(net, parameters, image[None]).logits), label[None]
        )

    total, count = torch.zeros_like(flat_parameters(net)), 0
    for inputs, labels in batches:
        gradients, losses = vmap(grad_and_value(loss), in_dims=(None, 0, 0))(parameters, inputs, labels)
        squares = (own.reshape(len(own), -1).square() for own in gradients.values())
        if is_weighted:
            squares = ((-losses).exp()[:, None] * own for own in squares)
        total += torch.cat([own.sum(0) for own in squares])
        count += len(inputs)
    return total / count


class OnlineEWC(ContinualModel):
    NAME = "oewc"
    CAPTURABLE = True
    SETTINGS = [Curvature, Ewc]
    NEEDS_EARLIER_TASKS = True

    fisher: Tensor
    anchor: Tensor

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.ewc = config.of(Ewc)
        self.register_buffer("anchor", flat_parameters(net).detach())
        self.register_buffer("fisher", torch.zeros_like(self.anchor))

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if self.current_task > 0:
            drift = flat_parameters(self.net) - self.anchor
            step.terms["ewc"] = self.ewc.ewc_lambda * (self.fisher * drift.square()).sum()
        return step

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.net.eval()  # so that a sample's gradient does not depend on its batch
        n_samples = min(len(data), self.config.of(Curvature).fisher_samples or len(data))
        is_labelled = self.ewc.ewc_fisher == "labelled"
        # Counted by hand, because under vmap the network sees one image. Drawing labels takes a further pass.
        self.arithmetic.count_pass(n_samples, with_backward=True)
        if not is_labelled:
            self.arithmetic.count_pass(n_samples, with_backward=False)
        with self.arithmetic.paused(), torch.compiler.set_stance("force_eager"):
            batches = fisher_batches(self, data, is_labelled)
            newest = fisher_diagonal(self.net, self.class_logits, batches, is_labelled)
        self.fisher = self.ewc.ewc_gamma * self.fisher + newest
        self.anchor = flat_parameters(self.net).detach()
        self.net.train()
