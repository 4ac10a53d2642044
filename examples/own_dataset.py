"""A dataset: python main.py --plugin examples/own_dataset.py --dataset seq-colours"""

import numpy as np

from dualhsic import Benchmark, ImageData, register_dataset

COLOURS = {"red": (1, 0, 0), "green": (0, 1, 0), "blue": (0, 0, 1), "yellow": (1, 1, 0)}


@register_dataset
class SeqColours(Benchmark):
    NAME = "seq-colours"
    DEFAULTS = {"backbone": "smallcnn", "n_tasks": 2, "image_size": 8, "n_epochs": 5}
    PADDING = 1

    def load(self) -> ImageData:
        labels = np.repeat(np.arange(4), 50)
        colours = np.array(list(COLOURS.values()))[labels, None, None]
        images = (colours + np.random.default_rng(0).random((len(labels), 8, 8, 3))) / 2
        # Without a test set, a fifth of each class is held out.
        return ImageData.from_arrays((images, labels), None, list(COLOURS), self.settings.image_size)
