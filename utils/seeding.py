"""Independent random streams from one seed, and the state of torch's own generators."""

import contextlib
import zlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


def generator(seed: int, purpose: str, *position: int) -> np.random.Generator:
    """A host-side stream that no other purpose disturbs and that is the same for every device."""
    key = (zlib.crc32(purpose.encode()), *position)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def torch_seed(seed: int, purpose: str) -> int:
    return int(generator(seed, purpose).integers(2**63))


@contextlib.contextmanager
def seeded_initialisation(seed: int, purpose: str) -> Iterator[None]:
    """Modules built inside get weights that depend on `seed` and `purpose` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(torch_seed(seed, purpose))
        yield


def random_state(device: torch.device) -> dict[str, Tensor]:
    """torch's own generators, which dropout and kornia draw from."""
    state = {"cpu": torch.get_rng_state()}
    if device.type == "cuda":
        state["cuda"] = torch.cuda.get_rng_state(device)
    elif device.type == "mps":
        state["mps"] = torch.mps.get_rng_state()
    return state


def set_random_state(device: torch.device, state: dict[str, Tensor]) -> None:
    torch.set_rng_state(state["cpu"])
    if device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"], device)
    elif device.type == "mps" and "mps" in state:
        torch.mps.set_rng_state(state["mps"])


def seed_torch(device: torch.device, seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):  # torch seeds the current GPU, which may be another
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)
