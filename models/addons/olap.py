"""Online Laplace (Ritter et al., 2018): the penalty (λ/2) Σ_tasks Σ_layers tr(Δᵀ G Δ A), with Δ = W − W*."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet, Problem
from ..utils.continual_model import ContinualModel
from ..utils.curvature import Curvature, fisher_batches
from ..utils.kronecker import Factors, Layer, factored_layers, kronecker_factors, weight_matrix
from ..utils.step import Step


@dataclass(frozen=True)
class Laplace(Settings):
    TITLE = "add-ons oewc and olap"
    laplace_lambda: float = setting(0.1, "weight of the Laplace penalty", minimum=0, search=(0.01, 10))


class LayerPosterior(nn.Module):
    """One layer's anchor, and its factors for each task: a sum of Kronecker products is not one."""

    anchor: Tensor

    def __init__(self, layer: Layer) -> None:
        super().__init__()
        self.register_buffer("anchor", weight_matrix(layer).detach().clone())
        self.factors: list[Factors] = []

    def penalty(self, layer: Layer) -> Tensor:
        drift = weight_matrix(layer) - self.anchor
        with torch.no_grad():
            gradient = torch.zeros_like(drift)
            for inputs, outputs in self.factors:
                gradient += outputs @ drift @ inputs
        # The products give the gradient already, so backward need not repeat them.
        linear = (drift * gradient).sum()
        return linear - linear.detach() / 2

    def get_extra_state(self) -> list[Factors]:
        return self.factors

    def set_extra_state(self, state: list[Factors]) -> None:
        self.factors = [(a.to(self.anchor.device), g.to(self.anchor.device)) for a, g in state]


class OnlineLaplace(ContinualModel):
    NAME = "olap"
    CAPTURABLE = True
    SETTINGS = [Curvature, Laplace]
    NEEDS_EARLIER_TASKS = True

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self._layers = factored_layers(net)
        self.layer_posteriors = {name: LayerPosterior(layer) for name, layer in self._layers.items()}
        self.laplace = nn.ModuleList(self.layer_posteriors.values())

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        step = super().compute_loss(inputs, labels)
        if self.current_task > 0:
            penalties = [self.layer_posteriors[name].penalty(layer) for name, layer in self._layers.items()]
            for inputs, outputs in (
                pair for posterior in self.layer_posteriors.values() for pair in posterior.factors
            ):
                groups, n_in, n_out = len(inputs), inputs.shape[1], outputs.shape[1]
                self.arithmetic.count_product(n_out, n_in + n_out, n_in, times=groups)
            step.terms["laplace"] = self.config.of(Laplace).laplace_lambda * torch.stack(penalties).sum()
        return step

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.net.eval()  # so that a sample's gradient does not depend on its batch
        with torch.compiler.set_stance("force_eager"):
            factors = kronecker_factors(
                self.net,
                lambda inputs: self.class_logits(self.net(inputs).logits),
                fisher_batches(self, data),
            )
        for name, newest in factors.items():
            self.layer_posteriors[name].factors.append(newest)
            self.layer_posteriors[name].anchor = weight_matrix(self._layers[name]).detach().clone()
        self.net.train()
