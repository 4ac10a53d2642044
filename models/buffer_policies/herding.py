"""Equal shares, each chosen to keep its mean feature close to the class's (Rebuffi et al., 2017)."""

from typing import Any

import numpy as np
import torch
from torch.nn import functional as F

from ...datasets.utils.tasks import ImageSet
from ..utils.balancing import herded_choice
from .balanced import Balanced

_IMAGES_AT_ONCE = 128


def _directions(model: Any, data: ImageSet) -> np.ndarray:
    """The pooled features at unit length."""
    model.net.eval()
    batches = (model.transform.normalise(images) for images, _ in data.batches(_IMAGES_AT_ONCE))
    pooled = torch.cat([model.run_net(inputs).features[-1].float() for inputs in batches])
    model.net.train()
    return F.normalize(pooled).cpu().numpy()


class Herding(Balanced):
    NAME = "herding"

    def choose(self, model: Any, data: ImageSet, labels: np.ndarray, size: int) -> np.ndarray:
        features = _directions(model, data)
        if model.problem.domains:
            return self.choose_by_domain(model, labels, size, features)
        # Stored images of a class that has come again compete with its new ones.
        old_labels = labels[: len(model.buffer)]
        again = np.isin(old_labels, data.labels)
        if again.any():
            stored = ImageSet(model.buffer.images.cpu().numpy(), np.flatnonzero(again), old_labels[again])
            features = np.concatenate([_directions(model, stored.on(model.device)), features])
        order = np.append(again.argsort(kind="stable"), np.arange(len(old_labels), len(labels)))
        return order[herded_choice(old_labels[~again], labels[order[(~again).sum() :]], features, size)]
