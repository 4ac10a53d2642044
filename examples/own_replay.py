"""A method that chooses what it replays: python main.py --plugin examples/own_replay.py --model er_mir

Maximally Interfered Retrieval (Aljundi et al., 2019) replays the candidates whose loss would rise most
if the network took a step on the stream alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from dualhsic import RehearsalModel, Settings, Step, register_model, setting


@dataclass(frozen=True)
class Retrieval(Settings):
    mir_candidates: int = setting(100, "stored images among which the replay batch is chosen", minimum=1)


@register_model
class ErMir(RehearsalModel):
    NAME = "er_mir"
    TITLE = "ER-MIR"
    BASE = "er"
    SETTINGS = [Retrieval]

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        if not self.replaying:
            stream = self.forward_pass(inputs, labels)
            return Step({"ce": F.cross_entropy(stream.logits, labels)}, stream)
        candidates, stored = self.draw(size=self.config.of(Retrieval).mir_candidates)
        harm = self.interference(inputs, labels, candidates, stored.labels)
        chosen = harm.topk(min(self.minibatch_size, len(harm))).indices
        both = self.forward_pass(
            torch.cat([inputs, candidates[chosen]]), torch.cat([labels, stored.labels[chosen]])
        )
        stream, replay = both.rows(slice(len(inputs))), both.rows(slice(len(inputs), None))
        return Step({"ce": F.cross_entropy(both.logits, both.labels)}, stream, replay)

    def interference(self, inputs: Tensor, labels: Tensor, old: Tensor, old_labels: Tensor) -> Tensor:
        """By how much a step on the stream would raise the loss of each old image."""
        weights = [weight for weight in self.net.parameters() if weight.requires_grad]
        gradients = torch.autograd.grad(self.losses(inputs, labels).mean(), weights)
        with torch.no_grad():
            before, kept = self.losses(old, old_labels), [weight.clone() for weight in weights]
            for weight, gradient in zip(weights, gradients, strict=True):
                weight -= self.current_lr * gradient
            after = self.losses(old, old_labels)
            for weight, value in zip(weights, kept, strict=True):
                weight.copy_(value)
        return after - before

    def losses(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """One for each image. BatchNorm's running statistics stay as they are."""
        logits = self.forward_pass(inputs, labels, bn_repeats=0).logits
        return F.cross_entropy(logits, labels, reduction="none")
