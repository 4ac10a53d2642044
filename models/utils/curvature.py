"""What online EWC and online Laplace share: the samples behind a Fisher estimate, and the anchor."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...config.setting import Settings, setting
from ...datasets.utils.tasks import ImageSet
from .continual_model import ContinualModel

# Per-sample gradients of ResNet-18 take 45 MB an image.
_IMAGES_AT_ONCE = 16


@dataclass(frozen=True)
class Curvature(Settings):
    TITLE = "add-ons oewc and olap"
    fisher_samples: int | None = setting(
        1024, "images of each task that estimate the Fisher information; none: all", minimum=1
    )


def fisher_batches(
    model: ContinualModel, data: ImageSet, is_labelled: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """Unaugmented inputs with their own labels, or with labels drawn from the model's predictions."""
    rng = model.rng("fisher")
    chosen = rng.permutation(len(data))[: model.config.of(Curvature).fisher_samples]
    for start in range(0, len(chosen), _IMAGES_AT_ONCE):
        images, labels = data.batch(chosen[start : start + _IMAGES_AT_ONCE])
        inputs = model.transform.normalise(images)
        if not is_labelled:
            with torch.no_grad():
                cumulative = model(inputs).softmax(1).cpu().double().numpy().cumsum(1)
            drawn = (cumulative[:, :-1] < rng.random((len(inputs), 1))).sum(1, dtype=np.int64)
            labels = torch.from_numpy(drawn).to(model.device)
        yield inputs, labels


def flat_parameters(net: nn.Module) -> Tensor:
    return torch.cat([parameter.flatten() for parameter in net.parameters()])
