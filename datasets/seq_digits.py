"""The 1,797 handwritten 8×8 digits that ship with scikit-learn (Alpaydin and Kaynak, 1998): 5 tasks."""

import numpy as np

from ..utils.errors import UserError
from ..utils.system.memory import require_memory
from .reading.image_data import ImageData
from .utils.benchmark import Benchmark


class SeqDigits(Benchmark):
    NAME = "seq-digits"
    DEFAULTS = {
        "backbone": "smallcnn",
        "n_tasks": 5,
        "image_size": 8,
        "n_epochs": 20,
        "buffer_size": 200,
        "calibration": 0,  # a network hardly does better on the digits that it has learnt
    }
    TUNED = {"lr": 0.1, "alpha": 0.1, "beta": 1.0}
    MEAN, STD = (0.3,) * 3, (0.38,) * 3
    PADDING, FLIP = 1, False
    N_CLASSES, N_TRAINING_IMAGES = 10, 1433

    def load(self) -> ImageData:
        from sklearn.datasets import load_digits

        if self.settings.data_path is not None:
            raise UserError("seq-digits is embedded and would ignore --data_path. Choose a --dataset.")
        digits, side = load_digits(), self.settings.image_size
        require_memory(2 * len(digits.target) * 3 * side**2, "the digits", "Lower --image_size.")
        is_test = np.zeros(len(digits.target), dtype=bool)
        for label in range(10):
            is_test[np.flatnonzero(digits.target == label)[::5]] = True
        train, test = ((digits.images[rows] / 16, digits.target[rows]) for rows in (~is_test, is_test))
        return ImageData.from_arrays(train, test, [str(label) for label in range(10)], side)
