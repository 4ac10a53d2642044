"""A-GEM (Chaudhry et al., 2019): a step never raises the loss on a replay batch, to first order."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..config.published import table
from .utils.rehearsal import RehearsalModel
from .utils.step import Step


class AGem(RehearsalModel):
    NAME = "agem"
    CAPTURABLE = True
    DEFAULTS = {"buffer_policy": "balanced"}
    PUBLISHED = table(
        "lr",
        seq_cifar10={200: (0.03,), 500: (0.03,), 5120: (0.03,)},
        seq_tinyimg={200: (0.01,), 500: (0.01,), 5120: (0.01,)},
        perm_mnist={200: (0.1,), 500: (0.1,), 5120: (0.1,)},
        rot_mnist={200: (0.1,), 500: (0.3,), 5120: (0.3,)},
    ) | table("lr minibatch_size", seq_mnist={200: (0.1, 128), 500: (0.1, 128), 5120: (0.1, 128)})

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        loss = F.cross_entropy(stream.logits, labels)
        if not self.replaying:
            return Step({"ce": loss}, stream)
        replay = self.labelled_replay_pass()
        replay_loss = F.cross_entropy(replay.logits, replay.labels)
        # Projecting the gradient g off the replay's r is adding r with the weight max(0, −g·r / r·r).
        own, reference = self._gradient(loss), self._gradient(replay_loss)
        weight = (-own.dot(reference) / reference.dot(reference)).nan_to_num(0, 0, 0).relu()
        # After an overflow in fp16 the projection is unknown. A gradient of NaN has the scaler skip the step.
        has_overflowed = ~(own.isfinite().all() & reference.isfinite().all())
        replay_loss.register_hook(lambda gradient: gradient.masked_fill(has_overflowed, torch.nan))
        return Step({"ce": loss, "replay_ce": weight * replay_loss}, stream, replay)

    def _gradient(self, loss: Tensor) -> Tensor:
        weights = [weight for weight in self.net.parameters() if weight.requires_grad]
        parts = torch.autograd.grad(
            self.precision.scaler.scale(loss), weights, retain_graph=True, materialize_grads=True
        )
        return torch.cat([part.flatten() for part in parts])
