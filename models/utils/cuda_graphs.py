"""Replaying a step's forward and backward passes as one CUDA graph.

Sampling, the optimiser and the buffer stay outside the graph. So every optimiser and schedule works
unchanged, and the random streams are those of an eager run.
"""

import contextlib
import gc
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map_only

from ...utils.errors import first_cause
from ...utils.system.console import say
from .continual_model import ContinualModel
from .step import Step, StepInputs

WARMUP_STEP_COUNT = 2
"""Eager steps before a capture. The first tunes kernels and fills caches, and the second is checked."""


def log_eager_reason(reason: str) -> None:
    say(f"Steps run eagerly, without a CUDA graph: {reason}.")


class _CapturedStep:
    """One graph, with the static tensors that it reads and writes. Capturing executes no kernel."""

    def __init__(self, model: ContinualModel, batch: StepInputs, stream: torch.cuda.Stream) -> None:
        self.model = model
        self.graph = torch.cuda.CUDAGraph()
        static_batch = tree_map_only(Tensor, torch.clone, batch)
        self.static_inputs = _get_tensors(static_batch)
        arithmetic, logged_before = model.arithmetic, model.take_logged()
        try:
            with arithmetic.paused(), arithmetic.from_zero(), _capture_into(self.graph, stream):
                self.step = _detach(model.compute_gradients(static_batch))
                self.stacked_terms = torch.stack([term.reshape(()) for term in self.step.terms.values()])
                self.logged = model.take_logged()
                self.image_count, self.flop_count = arithmetic.forward_images, arithmetic.other_flop
        finally:
            model.take_logged()
            for name, value in logged_before.items():
                model.log(name, value)
        self.gradients = [(parameter, parameter.grad) for parameter in model.parameters()]

    def replay(self, batch: StepInputs) -> Step:
        for static_input, tensor in zip(self.static_inputs, _get_tensors(batch), strict=True):
            static_input.copy_(tensor)
        self.graph.replay()
        for parameter, gradient in self.gradients:  # a step of another shape may have replaced them
            parameter.grad = gradient
        for name, value in self.logged.items():
            self.model.log(name, value)
        self.model.arithmetic.forward_images += self.image_count
        self.model.arithmetic.other_flop += self.flop_count
        # The loop reads the terms many steps later, and the next replay overwrites the graph's outputs.
        terms = self.stacked_terms.clone().unbind()
        return replace(self.step, terms=dict(zip(self.step.terms, terms, strict=True)))


class CudaGraphs:
    """Wraps `model.compute_gradients`. Each task has one graph for each recurring set of input shapes."""

    def __init__(self, model: ContinualModel) -> None:
        self.model = model
        self.replay_count = 0
        self.eager_reason: str | None = None
        """Why capturing was given up, for the rest of the run."""
        self._stream = torch.cuda.Stream()
        self._signature: Hashable = None
        self._graphs: dict[Hashable, _CapturedStep] = {}
        self._warmup_counts: Counter[Hashable] = Counter()

    def __call__(self, batch: StepInputs) -> Step:
        if self.eager_reason:
            return self.model.compute_gradients(batch)
        signature = self.model.get_step_signature()
        if signature != self._signature:
            self._signature, self._graphs, self._warmup_counts = signature, {}, Counter()
        leaves = tree_flatten(batch)[0]
        key = (*batch.samples, *(leaf.shape if isinstance(leaf, Tensor) else leaf for leaf in leaves))
        if self._warmup_counts[key] < WARMUP_STEP_COUNT:
            self._warmup_counts[key] += 1
            return self._warm_up(batch, is_checked=self._warmup_counts[key] == WARMUP_STEP_COUNT)
        if key not in self._graphs:
            try:
                self._graphs[key] = _CapturedStep(self.model, batch, self._stream)
            except RuntimeError as error:
                self._fall_back(f"the capture failed ({first_cause(error).splitlines()[0]})")
                return self.model.compute_gradients(batch)
        self.replay_count += 1
        return self._graphs[key].replay(batch)

    def _warm_up(self, batch: StepInputs, is_checked: bool) -> Step:
        """A real step, on the stream that will capture."""
        model = self.model
        generator_states = model.generator_states()
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream), _record_synchronisations() as synchronisations:
            # Detached, so that no autograd node outlives the step and ties a later one to this stream.
            step = _detach(model.compute_gradients(batch))
        torch.cuda.current_stream().wait_stream(self._stream)
        if not is_checked:
            return step
        if model.generator_states() != generator_states:
            self._fall_back("compute_loss samples random numbers on the host, outside sample_step")
        elif synchronisations:
            self._fall_back(f"{synchronisations[0]} waits for the device")
        elif not _has_memory_for_graph(model.device):
            self._fall_back("a graph's private memory pool might not fit on the device")
        return step

    def _fall_back(self, reason: str) -> None:
        self.eager_reason, self._graphs = reason, {}
        log_eager_reason(reason)


def _get_tensors(batch: StepInputs) -> list[Tensor]:
    return [leaf for leaf in tree_flatten(batch)[0] if isinstance(leaf, Tensor)]


def _detach(step: Step) -> Step:
    return replace(step.detach_passes(), terms={name: term.detach() for name, term in step.terms.items()})


def _has_memory_for_graph(device: torch.device) -> bool:
    """The pool holds a step's peak for the whole task, and an eager step beside it needs as much again."""
    available = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    return available > 2.5 * torch.cuda.max_memory_allocated(device)


@contextlib.contextmanager
def _record_synchronisations() -> Iterator[list[str]]:
    """Yield a list, which afterwards has the file and line of each call that waited for the device."""
    locations: list[str] = []
    previous_mode = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "called a synchronizing CUDA operation")
        warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
        torch.cuda.set_sync_debug_mode(previous_mode or "warn")
        try:
            yield locations
        finally:
            torch.cuda.set_sync_debug_mode(previous_mode)
    for warning in caught:
        if "called a synchronizing CUDA operation" in str(warning.message):
            locations.append(f"{warning.filename}:{warning.lineno}")
        else:
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


@contextlib.contextmanager
def _capture_into(graph: torch.cuda.CUDAGraph, stream: torch.cuda.Stream) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if gc.isenabled():  # collecting an earlier run's graph would invalidate the capture
            gc.disable()
            stack.callback(gc.enable)
        # If the capture fails, torch.cuda.graph does not restore the current stream.
        stack.callback(torch.cuda.set_stream, torch.cuda.current_stream())
        stack.enter_context(torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"))
        yield
