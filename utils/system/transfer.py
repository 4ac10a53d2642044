"""Moving random samples from the host to the training device."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_device(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Copy without waiting: from pinned memory, a copy to a GPU joins its queue."""
    tensor = torch.from_numpy(values) if isinstance(values, np.ndarray) else values
    if device.type == "cuda" and tensor.device.type == "cpu":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def upload_arrays(tree: Any, device: torch.device) -> Any:
    """Replace each NumPy array in nested containers by a tensor on `device`, with one copy for each dtype."""
    arrays_by_dtype: dict[np.dtype, list[np.ndarray]] = defaultdict(list)
    _map_arrays(tree, lambda array: arrays_by_dtype[array.dtype].append(array))
    chunks = {}
    for dtype, arrays in arrays_by_dtype.items():
        packed = to_device(np.concatenate(arrays, axis=None), device)
        chunks[dtype] = iter(packed.split_with_sizes([array.size for array in arrays]))
    return _map_arrays(tree, lambda array: next(chunks[array.dtype]).view(array.shape))


def _map_arrays(tree: Any, function: Callable[[np.ndarray], Any]) -> Any:
    """torch's pytree would add a percent to the step of a small network."""
    if isinstance(tree, np.ndarray):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _map_arrays(value, function) for key, value in tree.items()}
    if isinstance(tree, list | tuple):
        construct = getattr(tree, "_make", type(tree))  # a NamedTuple has `_make`
        return construct([_map_arrays(value, function) for value in tree])
    return tree
