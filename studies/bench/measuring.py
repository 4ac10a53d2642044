"""Timing and memory, on any device."""

import time
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten

from ...models.utils.cuda_graphs import WARMUP_STEP_COUNT

Work = Callable[[], object]
STEPS_TO_WARM_UP = WARMUP_STEP_COUNT + 1
"""On a GPU, cuDNN tunes its kernels in the first step, and a CUDA graph is captured in the last."""


def seconds(work: Work, device: torch.device, calls: int = 1) -> float:
    backend = torch.get_device_module(device)
    backend.synchronize()
    start = time.perf_counter()
    for _ in range(calls):
        work()
    backend.synchronize()
    return (time.perf_counter() - start) / calls


def interleaved(
    works: Sequence[Work],
    device: torch.device,
    repeats: int,
    least_seconds: float = 0.3,
    configure: Callable[[int], AbstractContextManager[Any]] = nullcontext,
) -> np.ndarray:
    """Seconds a call: one row a work, one column a repeat.

    The works take turns, in alternating order, so that a drift of the machine meets them alike. Short
    ones are called many times a turn, which also lets a GPU's queue fill as it does in training.
    Each turn runs inside `configure(index of the work)`.
    """
    calls = []
    for index, work in enumerate(works):
        with configure(index):
            warm_up = seconds(work, device, 1 if device.type == "cpu" else STEPS_TO_WARM_UP)
            is_short = warm_up < least_seconds or device.type != "cpu"
            calls.append(max(1, int(least_seconds / seconds(work, device, 3))) if is_short else 1)
    times = np.empty((len(works), repeats))
    for repeat in range(repeats):
        order = range(len(works))
        for index in reversed(order) if repeat % 2 else order:
            with configure(index):
                times[index, repeat] = seconds(works[index], device, calls[index])
    return times


def spread(values: np.ndarray, digits: int) -> str:
    """The median, and the quartiles."""
    low, median, high = np.percentile(values, [25, 50, 75])
    return f"{median:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


def operations(work: Work) -> int:
    """Those that are not views. On a GPU, each is at least one launch that the host must make."""
    with torch.compiler.set_stance("force_eager"), _Operations() as counted:
        work()
    return counted.count


def _storages(tree: Any) -> Iterable[torch.UntypedStorage]:
    return (leaf.untyped_storage() for leaf in tree_flatten(tree)[0] if isinstance(leaf, Tensor))


class _LiveTensors(TorchDispatchMode):
    """Follows the bytes of the tensors that operations create, until they are freed."""

    def __init__(self) -> None:
        super().__init__()
        self.now = self.peak = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        inputs = {id(storage) for storage in _storages((args, kwargs))}
        created = {id(storage): storage for storage in _storages(result) if id(storage) not in inputs}
        for storage in created.values():
            self.now += storage.nbytes()
            weakref.finalize(storage, self._freed, storage.nbytes())
        self.peak = max(self.peak, self.now)
        return result

    def _freed(self, n_bytes: int) -> None:
        self.now -= n_bytes


def peak_bytes(work: Work, state: Any, device: torch.device) -> int:
    """The tensors of `state`, plus the most that `work` holds at once."""
    resident = sum({id(storage): storage.nbytes() for storage in _storages(state)}.values())
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return resident + torch.cuda.max_memory_allocated(device) - before
    with _LiveTensors() as live, torch.compiler.set_stance("force_eager"):
        work()
    return resident + live.peak
