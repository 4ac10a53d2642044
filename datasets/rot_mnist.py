"""Rotated MNIST: 20 tasks of all ten digits, each turned by its own angle of up to 180°. Domain-IL."""

import numpy as np
from PIL import Image

from .utils.mnist import WarpedMnist


class RotMnist(WarpedMnist):
    NAME = "rot-mnist"

    def domain(self, task: int, rng: np.random.Generator) -> tuple[str, np.ndarray]:
        angle, side = rng.uniform(0, 180), self.settings.image_size
        positions = Image.fromarray(np.arange(side**2, dtype=np.int32).reshape(side, side))
        return f"{angle:.1f}°", np.asarray(positions.rotate(angle, fillcolor=-1)).ravel()
