"""The features of learnt images, under a network that does not change."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_MOST_PARTS = 64


class Kept(NamedTuple):
    """A row an image, on the CPU."""

    features: Tensor
    digests: np.ndarray
    labels: np.ndarray
    tasks: np.ndarray

    def where(self, chosen: np.ndarray) -> "Kept":
        return Kept(self.features[chosen], self.digests[chosen], self.labels[chosen], self.tasks[chosen])


class FeatureStore(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self._parts: list[Kept] = []

    def add(self, rows: Kept) -> None:
        """The features stay on their device for a while, so that a batch seldom waits for it."""
        self._parts.append(rows)
        if len(self._parts) > _MOST_PARTS:  # many small tensors would split up the freed memory
            self.replace(self.rows)

    def replace(self, rows: Kept) -> None:
        self._parts = [rows] if len(rows.labels) else []

    @property
    def rows(self) -> Kept:
        if not self._parts:
            return Kept(torch.zeros(0, 0), *np.zeros((3, 0), np.int64))
        if len(self._parts) > 1 or not self._parts[0].features.is_cpu:
            features, *columns = zip(*self._parts, strict=True)
            self._parts = [Kept(torch.cat([part.cpu() for part in features]), *map(np.concatenate, columns))]
        return self._parts[0]

    def get_extra_state(self) -> list[Tensor]:
        return [torch.as_tensor(column) for column in self.rows] if self._parts else []

    def set_extra_state(self, state: list[Tensor]) -> None:
        self._parts = [Kept(state[0], *(column.numpy() for column in state[1:]))] if state else []
