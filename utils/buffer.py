"""The replay memory."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .system.transfer import to_device


class Samples(NamedTuple):
    """Copies of stored items, and the slots that they came from."""

    slots: np.ndarray | Tensor
    images: Tensor
    labels: Tensor
    logits: Tensor


class Buffer(nn.Module):
    """Unaugmented uint8 images with their labels and logits, kept on the training device.

    Every decision is drawn on the host, so a step never waits for the device, and costs the same
    at any capacity. The first `len(buffer)` rows of `images`, `labels` and `logits` are in use.

    Args:
        capacity: The most images that it holds.
        image_size: Their side.
        n_logits: How many logits are stored with each, or 0.
        rng: It decides which images stay.

    Example:
        buffer = Buffer(500, 32, 0, np.random.default_rng(0))
        buffer.add_data(images, labels)
        stored = buffer.get_data(64, np.random.default_rng(1))
    """

    images: Tensor
    labels: Tensor
    logits: Tensor

    def __init__(self, capacity: int, image_size: int, n_logits: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.capacity = capacity
        self.rng = rng
        self.n_offered = 0
        self.register_buffer("images", torch.zeros(capacity, image_size, image_size, 3, dtype=torch.uint8))
        self.register_buffer("labels", torch.zeros(capacity, dtype=torch.long))
        self.register_buffer("logits", torch.zeros(capacity, n_logits))

    @property
    def n_offered(self) -> int:
        """How many images have been offered since the buffer was last emptied."""
        return self._offered_count

    @n_offered.setter
    def n_offered(self, count: int) -> None:
        self._offered_count = count
        self._is_empty = count == 0  # compiled code that read the count would recompile in every step

    def __len__(self) -> int:
        return min(self.n_offered, self.capacity)

    def is_empty(self) -> bool:
        return self._is_empty

    def empty(self) -> None:
        self.n_offered = 0

    def add_data(self, images: Tensor, labels: Tensor, logits: Tensor | None = None) -> None:
        """Offer uint8 images (n, side, side, 3), with their labels (n,) and perhaps logits (n, n_logits).

        This is reservoir sampling: of N items offered so far, each is held with probability capacity / N.
        """
        positions = self.n_offered + np.arange(len(images))
        self.n_offered += len(images)
        drawn = np.where(positions < self.capacity, positions, self.rng.integers(positions + 1))
        # Where two items draw one slot the later wins, as it would one item at a time.
        row_of = {slot: row for row, slot in enumerate(drawn.tolist()) if slot < self.capacity}
        if not row_of:
            return
        slots, rows = to_device(np.array([list(row_of), list(row_of.values())]), self.images.device)
        self.images.index_copy_(0, slots, images.index_select(0, rows))
        self.labels.index_copy_(0, slots, labels.index_select(0, rows))
        if logits is not None:
            self.logits.index_copy_(0, slots, logits.detach().index_select(0, rows))

    def get_data(self, size: int, rng: np.random.Generator) -> Samples:
        """Draw up to `size` different items with `rng`."""
        return self.at(self.sample_slots(size, rng))

    def sample_slots(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """The slots of up to `size` different items."""
        return rng.choice(len(self), min(size, len(self)), replace=False)

    def at(self, slots: np.ndarray | Tensor) -> Samples:
        """The items in these slots."""
        index = to_device(slots, self.images.device)
        return Samples(
            slots, *(part.index_select(0, index) for part in (self.images, self.labels, self.logits))
        )

    def set_logits(self, slots: np.ndarray | Tensor, logits: Tensor) -> None:
        """Replace the logits in these n slots by `logits`, of shape (n, n_logits)."""
        self.logits.index_copy_(0, to_device(slots, self.logits.device), logits)

    def get_extra_state(self) -> int:
        return self.n_offered

    def set_extra_state(self, state: int) -> None:
        self.n_offered = state
