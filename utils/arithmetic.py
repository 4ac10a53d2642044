"""Counting the arithmetic of a run on the host, without touching its tensors."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass
class Arithmetic:
    forward_images: int = 0
    """Images through the network or a copy of it. A backward pass counts as two forward passes."""
    other_flop: int = 0
    """The large matrix products of losses and classifiers."""

    def count_pass(self, n_images: int, with_backward: bool) -> None:
        self.forward_images += n_images * (3 if with_backward else 1)

    def count_product(self, rows: int, inner: int, columns: int, times: int = 1) -> None:
        self.other_flop += 2 * rows * inner * columns * times

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before = self.forward_images, self.other_flop
        try:
            yield
        finally:
            self.forward_images, self.other_flop = before

    @contextlib.contextmanager
    def from_zero(self) -> Iterator[None]:
        """Inside, the counts start at 0 each time. Compiled code would recompile for each other start."""
        images, flop = self.forward_images, self.other_flop
        self.forward_images = self.other_flop = 0
        try:
            yield
        finally:
            self.forward_images += images
            self.other_flop += flop

    def __deepcopy__(self, memo: dict[int, object]) -> "Arithmetic":
        """Copies of a network count in the original's tally."""
        return self
