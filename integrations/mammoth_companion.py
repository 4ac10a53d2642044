"""What DualHSIC keeps beside a Mammoth model from step to step."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..config.hsic import Hsic, build_loss
from ..config.recipe import AUTHORS_RECIPE
from ..config.setting import declared
from ..utils.hsic_loss import DualHSICLoss
from ..utils.own_pass import leaving_no_trace
from ..utils.seeding import generator
from .mammoth_layers import features_of, require_unary_forward
from .mammoth_recipe import Recipe
from .mammoth_tasks import Tasks


class Companion:
    """All that DualHSIC keeps beside a model. It is no submodule, since some models count their weights."""

    def __init__(self, name: str, values: Mapping[str, Any], seed: int) -> None:
        """`values` are those of our flags."""
        self.name = name
        self.settings = Hsic(**{flag: values[flag] for flag in declared(Hsic)})
        self.recipe = Recipe(**{flag: values[flag] for flag in AUTHORS_RECIPE if flag in values})
        self.layer_names: Sequence[str] = values["hsic_layers"]
        self.tasks = Tasks()
        self.seed = seed
        self.draw_rng = generator(seed, "dualhsic draw")
        self.loss: DualHSICLoss | None = None
        """It is built in the first step, which shows the layers' widths."""
        self._loaded_head: dict[str, Tensor] = {}

        self.may_join = not values["hsic_own_passes"]
        """False once the model has done more than to step between its backward passes."""
        self.left_gradients: Literal["own", "joined"] | None = None
        """What the last joined step has left in `.grad`: the model's gradients, or their sum with ours."""
        self.latest_terms: dict[str, Tensor] = {}
        self.ways: list[str] = []
        """How the terms have reached the optimiser so far. Each is said once."""

        self.is_busy = False
        """While it is set, `observe` is the base's own: within a step, and between tasks."""

    @property
    def built_loss(self) -> DualHSICLoss:
        assert self.loss
        return self.loss

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        before, self.is_busy = self.is_busy, True
        try:
            yield
        finally:
            self.is_busy = before

    def build(self, net: nn.Module, inputs: Tensor) -> None:
        require_unary_forward(net)
        modes = [(module, module.training) for module in net.modules()]
        # With gradients, so that a reentrant checkpoint shows before the first task is spent.
        with torch.enable_grad(), leaving_no_trace(net, inputs.device, generator(self.seed, "probe")):
            features = features_of(net.eval(), self.layer_names, inputs[:2])
        for module, mode in modes:
            module.training = mode
        settings = self.settings
        if self.layer_names and settings.hbr_layers is None:  # the user has chosen each of them
            settings = replace(settings, hbr_layers=tuple(range(max(1, len(features) - 1))))
        self.loss = build_loss(settings, features, self.seed, partial(generator, self.seed))
        if self._loaded_head:
            self.load_head(self._loaded_head)

    def head_state(self) -> dict[str, Tensor]:
        return dict(self.loss.state_dict()) if self.loss else self._loaded_head

    def load_head(self, state: dict[str, Tensor]) -> None:
        if self.loss:
            self.loss.load_state_dict(state)
        else:
            self._loaded_head = {key: value.clone() for key, value in state.items()}

    def note_step_with_terms(self, way: str) -> None:
        self.tasks.has_had_terms = True
        if way not in self.ways:
            self.ways.append(way)
            print(file=sys.stderr)  # Mammoth's progress bar has begun a line
            self.say(way)

    def say(self, message: str) -> None:
        print(f"{self.name}: {message}", file=sys.stderr, flush=True)
