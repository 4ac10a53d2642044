"""How a model's step is executed: eagerly, compiled or as a CUDA graph."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .step import ForwardPass, Step, StepInputs


@dataclass(frozen=True)
class Executor:
    """By default, everything runs eagerly. It is not state of the model, and no checkpoint holds it."""

    samples_ahead: bool = False
    """Whether `sample_step` samples the replay batches. If not, each `draw` samples its own."""
    has_fixed_shapes: bool = False
    """Whether a method pads the tensors whose length would vary from step to step."""
    is_capturable: bool = False
    """Whether every component of the step is CAPTURABLE."""
    is_network_compiled: bool = False
    compute_loss: Callable[[Tensor, Tensor], Step] | None = None
    """Wraps the model's method of that name, as do the next two."""
    compute_gradients: Callable[[StepInputs], Step] | None = None
    forward_passes: Callable[[Sequence[tuple[Any, ...]]], list[ForwardPass]] | None = None

    def allow_repeated_backward(self) -> contextlib.AbstractContextManager[Any]:
        """Inside, a compiled network allows several backward passes, as A-GEM needs."""
        if not self.is_network_compiled:
            return contextlib.nullcontext()
        from torch._functorch import config

        return config.patch(donated_buffer=False)
