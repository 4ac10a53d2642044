"""A twin's step: one call of its model's `observe`, in which each optimiser step gets the HSIC terms once.

The terms join the model's own backward pass, as long as the model does nothing with its weights and their
gradients but to step an optimiser of the whole network and to call `zero_grad`. Otherwise we subtract our
gradient again, and from then on add that of two passes of our own just before each optimiser step.

After the optimiser's step, our gradient can no longer be subtracted. So the first step of each task keeps it
apart, to see what the model does then. A model that behaves otherwise in a later step is refused.

We learn what the model does from torch's hooks on optimisers, and from a `TorchFunctionMode`.
"""

import contextlib
import inspect
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode

from ..utils.own_pass import leaving_no_trace
from .mammoth_buffers import LabelledImages, buffer_of, draw, require_labelled_buffer
from .mammoth_companion import Companion
from .mammoth_hooks import has_gradient_hooks, suspend_gradient_hooks
from .mammoth_passes import Recorder, Rows
from .unfit import Unfit

REUSED = "The HSIC terms reuse the model's own replay pass, and cost no further pass."
OWN_REPLAY = (
    "No replay pass of the model could be recognised. The HSIC terms draw a batch of their own, which costs"
    " one more pass through the network in each step."
)
OWN_PASSES = (
    "The HSIC terms cannot join the model's own backward pass. They draw a batch of their own, and add their"
    " gradient just before the optimiser steps. That costs two more passes through the network in each step."
)
_GRAD: Any = Tensor.grad
_USES_OF_GRADIENTS = (_GRAD.__get__, _GRAD.__set__, torch.autograd.grad)
_OWN_PASSES_ADVICE = "Add --hsic_own_passes 1"
_BACKWARDS = (Tensor.backward, torch.autograd.backward)

_head_states: "weakref.WeakKeyDictionary[Optimizer, dict[Tensor, Any]]" = weakref.WeakKeyDictionary()
"""For each optimiser, what it keeps for the head's weights, such as their momentum."""


@contextlib.contextmanager
def twins_step(model: Any, stream: LabelledImages) -> Iterator[None]:
    """The base's `observe` runs inside."""
    companion: Companion = model.dualhsic
    if companion.is_busy:
        yield
        return
    tasks = companion.tasks
    require_labelled_buffer(model)
    is_due = tasks.current(model) > 0 and companion.settings.has_a_term and not buffer_of(model).is_empty()
    if companion.loss is None:
        companion.build(model.net, stream.inputs)
    tasks.has_observed, companion.latest_terms = True, {}

    def note_step(optimiser: Optimizer, *_: Any) -> None:
        if not tasks.has_stepped:
            tasks.has_stepped = not _weights_of(optimiser).isdisjoint(model.net.parameters())

    with (
        companion.busy(),
        register_optimizer_step_pre_hook(note_step),
        companion.recipe.applied(model, tasks, stream.labels),
        _WatchedStep(model, stream).watching() if is_due else contextlib.nullcontext(),
    ):
        yield


class _Joined(NamedTuple):
    """What went into the model's backward pass. It is kept until the optimiser steps."""

    terms: Tensor
    """Their sum, with its autograd graph."""
    way: str


class _WatchedStep(TorchFunctionMode):
    """A step in which the terms are due."""

    def __init__(self, model: Any, stream: LabelledImages) -> None:
        super().__init__()
        self.model = model
        self.companion: Companion = model.dualhsic
        self.weights = list(model.net.parameters())
        self._weight_ids = set(map(id, self.weights))
        self.device = stream.inputs.device
        self.recorder = Recorder(model, self.companion.layer_names, stream)
        self._is_watching = True
        self._may_join_again = True
        self._joined: _Joined | None = None
        self._own_gradients: dict[Tensor, Tensor | None] = {}
        """From passes of our own, for each weight that no optimiser has stepped since."""
        self._n_stepping = 0
        self._until_stepped = contextlib.ExitStack()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with (
            self.recorder.recording(),
            register_optimizer_step_pre_hook(self._before_optimiser_steps),
            register_optimizer_step_post_hook(self._after_optimiser_steps),
            self._until_stepped,
            self,
        ):
            yield
        self._take_back()  # the model has not stepped, as when it adds up several batches

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """torch calls this in place of each of its functions."""
        if self._is_watching:
            if function in _BACKWARDS:
                return self._backward(function, *args, **(kwargs or {}))
            if self._joined and (function in _USES_OF_GRADIENTS or self._is_weight(*args[:1])):
                self._take_back()
            elif function is Tensor.register_hook:
                self.companion.may_join = False
            elif function == _GRAD.__get__ and self._is_weight(args[0]) and not _is_in_zero_grad():
                self._check_left_gradients("reads")
        return function(*args, **(kwargs or {}))

    def _is_weight(self, operand: Any = None) -> bool:
        operands = operand if isinstance(operand, list | tuple) else [operand]
        return not self._weight_ids.isdisjoint(map(id, operands))

    # The cheap way.

    def _backward(self, backward: Callable[..., None], loss: Any, *others: Any, **options: Any) -> None:
        self._take_back()
        self._own_gradients = {}
        self._note_if_gradients_were_cleared()
        is_plain = backward is Tensor.backward and not others and loss.dim() == 0
        is_plain = is_plain and options.get("gradient") is None and options.get("inputs") is None
        stream, replay = None, None
        may_join = self.companion.may_join and self._may_join_again and not self.companion.left_gradients
        if is_plain and may_join and not has_gradient_hooks(self.weights):
            stream, replay = self.recorder.batches_behind(loss)
        if stream is None:
            backward(loss, *others, **options)
            return
        way = REUSED if replay else OWN_REPLAY
        if replay is None:
            with self._leaving_no_trace():
                replay = self._own_replay_pass()
        terms = self._terms(replay, stream)
        backward(loss + terms, **options | {"retain_graph": True})
        self._joined = _Joined(terms, way) if terms.requires_grad else None
        self._may_join_again = False

    def _take_back(self) -> None:
        """Subtract the terms' gradient, through the graph that has added it."""
        if self._joined:
            self._subtract_gradient(self._joined.terms)
            self.companion.built_loss.zero_grad()
            self._joined, self.companion.may_join = None, False

    def _subtract_gradient(self, terms: Tensor) -> None:
        try:
            terms.backward(-torch.ones_like(terms), retain_graph=True)
        except RuntimeError as error:
            if "inplace operation" not in str(error):
                raise
            raise Unfit(
                f"it modifies a tensor of its forward pass after backward(). {_OWN_PASSES_ADVICE}"
            ) from None

    def _note_if_gradients_were_cleared(self) -> None:
        companion = self.companion
        if companion.left_gradients and not any(own.grad.any() for own in self._get_weights_with_gradients()):
            companion.left_gradients = None

    def _check_left_gradients(self, action: str) -> None:
        """The model is about to use the gradients that a joined step has left, unless it has cleared them."""
        self._note_if_gradients_were_cleared()
        if self.companion.left_gradients == "joined":
            raise Unfit(
                f"it {action} the gradients of an earlier optimiser step, which include those of the HSIC"
                f" terms. {_OWN_PASSES_ADVICE}"
            )
        if self.companion.left_gradients:
            self.companion.left_gradients, self.companion.may_join = None, False

    def _get_weights_with_gradients(self) -> list[Any]:
        """A frozen weight may keep a stale gradient."""
        return [weight for weight in self.weights if weight.requires_grad and weight.grad is not None]

    @contextlib.contextmanager
    def _restore_model_gradients(self, terms: Tensor) -> Iterator[None]:
        """The optimiser steps on the joined gradients, and afterwards the model finds its own."""
        head = list(self.companion.built_loss.parameters())
        joined = {weight: weight.grad for weight in (*self._get_weights_with_gradients(), *head)}
        for weight, gradient in joined.items():
            weight.grad = None if gradient is None else gradient.clone()
        self._subtract_gradient(terms)
        own = {weight: weight.grad for weight in self.weights}
        for weight, gradient in joined.items():
            weight.grad = gradient
        yield
        for weight, gradient in own.items():
            weight.grad = gradient

    # The optimiser's step.

    def _before_optimiser_steps(self, optimiser: Optimizer, args: Any, kwargs: Any) -> None:
        self._n_stepping += 1
        stepped = _weights_of(optimiser).intersection(self.weights)
        if self._n_stepping > 1 or not stepped:  # it may call another's step, or its parent's
            return
        self._is_watching = False
        if any(map(callable, (*args, *kwargs.values()))):
            raise Unfit("it hands its optimiser a closure. Run backward first, and then step()")
        if not stepped.issuperset(self._get_weights_with_gradients()):
            self._take_back()
        self._check_left_gradients("steps again on")
        companion = self.companion
        if self._joined:
            joined, self._joined = self._joined, None
            companion.left_gradients = "joined" if companion.tasks.has_had_terms else "own"
            if companion.left_gradients == "own":
                self._until_stepped.enter_context(self._restore_model_gradients(joined.terms))
            companion.note_step_with_terms(joined.way)
            self._until_stepped.enter_context(self._head_lent_to(optimiser, stepped))
        else:
            self._until_stepped.enter_context(self._own_gradients_added(optimiser, stepped))

    def _after_optimiser_steps(self, *_: Any) -> None:
        self._n_stepping -= 1
        if not self._n_stepping:
            self._until_stepped.close()
            self._is_watching = True

    @contextlib.contextmanager
    def _head_lent_to(self, optimiser: Optimizer, stepped: set[Tensor]) -> Iterator[None]:
        """For this one step the head is among the optimiser's weights, whoever built that and when."""
        head = list(self.companion.built_loss.parameters())
        group = next(own for own in optimiser.param_groups if not stepped.isdisjoint(own["params"]))
        optimiser.param_groups.append(group | {"params": head})
        optimiser.state.update(_head_states.get(optimiser, {}))
        try:
            yield
        finally:
            optimiser.param_groups.pop()
            _head_states[optimiser] = {
                own: optimiser.state.pop(own) for own in head if own in optimiser.state
            }
            self.companion.built_loss.zero_grad()

    # The safe way.

    @contextlib.contextmanager
    def _own_gradients_added(self, optimiser: Optimizer, stepped: set[Tensor]) -> Iterator[None]:
        """Afterwards the model finds its own gradients again, so it can never step twice on ours."""
        if not stepped <= self._own_gradients.keys():
            self._own_gradients = self._gradients_of_own_passes()
        ours = {weight: self._own_gradients.pop(weight) for weight in stepped}
        theirs = {weight: weight.grad for weight in stepped if ours[weight] is not None}
        if not theirs:
            yield
            return
        # A GradScaler leaves it to a fused optimiser to divide the gradients by this.
        scale = getattr(optimiser, "grad_scale", None)
        head = [weight for weight in self.companion.built_loss.parameters() if weight.grad is not None]
        added: dict[Tensor, Any] = {weight: ours[weight] for weight in theirs} | {
            own: own.grad for own in head
        }
        for weight, gradient in added.items():
            if scale is not None:
                gradient *= scale
            weight.grad = gradient if theirs.get(weight) is None else theirs[weight] + gradient
        self.companion.note_step_with_terms(OWN_PASSES)
        with self._head_lent_to(optimiser, set(theirs)):
            yield
        for weight, gradient in theirs.items():
            weight.grad = gradient

    @torch.enable_grad()
    def _gradients_of_own_passes(self) -> dict[Tensor, Tensor | None]:
        # Not by torch.autograd.grad, which fails on a network that has reentrant checkpoints.
        theirs = [weight.grad for weight in self.weights]
        self.model.net.zero_grad(set_to_none=True)
        self.companion.built_loss.zero_grad()
        with self._leaving_no_trace(), suspend_gradient_hooks(self.weights):
            replay, stream = self._own_replay_pass(), self.recorder.own_pass(self.recorder.stream)
            terms = self._terms(replay, stream)
            if terms.requires_grad:
                terms.backward()
        ours = {weight: weight.grad for weight in self.weights}
        for weight, gradient in zip(self.weights, theirs, strict=True):
            weight.grad = gradient
        return ours

    # What both ways share.

    def _leaving_no_trace(self) -> contextlib.AbstractContextManager[None]:
        return leaving_no_trace(self.model.net, self.device, self.companion.draw_rng)

    def _own_replay_pass(self) -> Rows:
        return self.recorder.own_pass(draw(self.model, like=self.recorder.stream.inputs))

    def _terms(self, replay: Rows, stream: Rows) -> Tensor:
        companion = self.companion
        if not companion.ways and not any(layer.requires_grad for layer in replay.of_pass.features):
            raise Unfit("the layers that the HSIC terms read are frozen")
        terms = companion.built_loss.to(self.device).terms(*replay.for_the_loss(), *stream.for_the_loss())
        companion.latest_terms = {name: term.detach() for name, term in terms.items()}
        return sum(terms.values(), stream.of_pass.inputs.new_zeros(()))


def _is_in_zero_grad() -> bool:
    """Whether the torch function that is being intercepted was called by a function of that name."""
    frame: Any = inspect.currentframe()
    return frame.f_back.f_back.f_code.co_name == "zero_grad"


def _weights_of(optimiser: Optimizer) -> set[Tensor]:
    return {weight for group in optimiser.param_groups for weight in group["params"]}
