"""For passes that DualHSIC makes by itself, and that the method must not notice."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from .seeding import random_state, seed_torch, set_random_state


@contextlib.contextmanager
def leaving_no_trace(net: nn.Module, device: torch.device, rng: np.random.Generator) -> Iterator[None]:
    """Inside, dropout and augmentation follow from `rng`. Afterwards, the global generators and the
    network's buffers, such as BatchNorm's running statistics, are as they were."""
    of_torch, of_numpy, of_python = random_state(device), np.random.get_state(), random.getstate()
    seed = int(rng.integers(2**32))
    seed_torch(device, seed)
    np.random.seed(seed)
    random.seed(seed)
    try:
        with preserve_buffers(net):
            yield
    finally:
        set_random_state(device, of_torch)
        np.random.set_state(of_numpy)
        random.setstate(of_python)


@contextlib.contextmanager
def preserve_buffers(net: nn.Module) -> Iterator[None]:
    buffers = [(buffer, buffer.clone()) for buffer in net.buffers()]
    try:
        yield
    finally:
        for buffer, before in buffers:
            # Through `data`, or autograd would refuse the backward pass of every pass so far.
            buffer.data.copy_(before)


@torch.no_grad()
def uses_random_numbers(net: nn.Module, inputs: Tensor) -> bool:
    """Whether a pass of `net`, in its current mode, advances one of torch's generators, as dropout does."""
    with leaving_no_trace(net, inputs.device, np.random.default_rng(0)):
        before = random_state(inputs.device)
        net(inputs)
        return not all(
            torch.equal(before[name], state) for name, state in random_state(inputs.device).items()
        )
