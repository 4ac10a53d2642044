"""Feature extraction under `--preset pretrained`, beside a plain loop over the transformers model."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from ...config.general import Hardware
from ...datasets.utils.tasks import Problem
from ...models.utils.features import Batch
from ...training.building.model import build_model, place
from ...training.building.resolve import resolve
from ...training.precision import choose_precision
from ...training.pretrained import start_from
from .measuring import interleaved, spread


def feature_rates(given: Mapping[str, Any], device: torch.device, repeats: int) -> Iterator[str]:
    """The cells of one row. The plain loop gets its inputs ready, and ours starts from uint8."""
    hardware = {name: value for name, value in given.items() if hasattr(Hardware, name)}
    config = resolve({**hardware, "preset": "pretrained", "model": "frozen_lda", "image_size": 224})
    side, count = config.values["image_size"], config.values["batch_size"]
    mean, std = config.parts.backbone.normalisation()
    model: Any = build_model(config, Problem("ab", [2], side, mean, std, padding=0, flip=False))
    start_from(model, "hub", fresh_classifier=True)
    place(model.eval(), choose_precision(config, device))
    images = torch.randint(256, (count, side, side, 3), dtype=torch.uint8, device=device)
    inputs = model.transform.normalise(images).contiguous()
    with torch.no_grad():
        works = [lambda: model.net.body(inputs), lambda: model.features(Batch(model, images))]
        plain, ours = interleaved(works, device, repeats)
    yield from (
        model.precision.name,
        spread(count / plain, 1),
        spread(count / ours, 1),
        spread(plain / ours, 2),
    )
