"""A method's whole loss as one graph of torch.compile."""

import torch
from torch import Tensor

from ...config.general import Optimisation
from .continual_model import ContinualModel
from .rehearsal import RehearsalModel
from .step import Step


class CompiledLoss:
    """Steps of the usual shapes run compiled. The few others do not, so nothing recompiles in a task."""

    def __init__(self, model: ContinualModel) -> None:
        self.model = model
        self._compiled = torch.compile(_compute_loss, dynamic=False)

    def __call__(self, inputs: Tensor, labels: Tensor) -> Step:
        model = self.model
        if len(inputs) != model.config.of(Optimisation).batch_size or _is_buffer_filling(model):
            return model.compute_loss(inputs, labels)
        # Each model and task has its own graphs, and past its limit torch would silently stop compiling.
        limit = torch._dynamo.config.accumulated_recompile_limit
        with model.arithmetic.from_zero(), torch._dynamo.config.patch(recompile_limit=limit):
            return self._compiled(model, inputs, labels)


def _is_buffer_filling(model: ContinualModel) -> bool:
    """True in the first steps with replay, whose replay batches are smaller than later ones."""
    return (
        isinstance(model, RehearsalModel)
        and model.buffer_policy.fills_each_step
        and model.has_reached(model.first_replay_task)
        and len(model.buffer) < min(model.minibatch_size, model.buffer.capacity)
    )


def _compute_loss(model: ContinualModel, inputs: Tensor, labels: Tensor) -> Step:
    """The passes are detached, or backward would be handed a gradient of zeros for each of their maps."""
    return model.compute_loss(inputs, labels).detach_passes()
