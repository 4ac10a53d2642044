"""Permuted MNIST: 20 tasks of all ten digits, each with its own order of the pixels. Domain-IL."""

import numpy as np

from .utils.mnist import WarpedMnist


class PermMnist(WarpedMnist):
    NAME = "perm-mnist"

    def domain(self, task: int, rng: np.random.Generator) -> tuple[str, np.ndarray]:
        return f"permutation {task + 1}", rng.permutation(self.settings.image_size**2)
