"""What each layer knows of the labels, against what the same measure gives by chance."""

from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...config.general import Optimisation
from ...config.hsic import Hsic
from ...models.addons.dualhsic import DualHSIC
from ...models.utils.continual_model import ContinualModel
from ...models.utils.rehearsal import RehearsalModel
from ...utils.hsic import cka, find_estimator, gaussian_kernel, label_kernel, squared_distances
from ...utils.seeding import generator
from ...utils.system.console import progress_bar
from .stored_run import StoredRun, Unmeasurable

_N_IMAGES = 1024
_MOST_BATCHES = 64
_LEAST_BATCH = 4
"""CKA needs this many images."""


def layer_dependence(layer: Tensor, labels: Tensor, shuffled: Tensor, settings: Hsic) -> dict[str, float]:
    """Of one batch. CKA's Gaussian kernel has the mean squared distance as its bandwidth."""
    estimate = find_estimator(settings.estimator, settings.epsilon)
    layer = layer.detach().float().requires_grad_()
    of_labels, of_shuffled = label_kernel(labels), label_kernel(shuffled)
    of_layer = gaussian_kernel(layer, settings.sigma, settings.scale_bandwidth)
    true, chance = estimate(of_layer, of_labels), estimate(of_layer, of_shuffled)
    (true_gradient,) = torch.autograd.grad(true, layer, retain_graph=True)
    (chance_gradient,) = torch.autograd.grad(chance, layer)
    cosine = F.cosine_similarity(true_gradient.flatten(), chance_gradient.flatten(), dim=0, eps=1e-30)
    distances = squared_distances(layer.detach())
    scale_free = torch.exp(-distances / distances.mean().clamp(min=1e-30))
    return {
        "hsic_labels": true.item(),
        "hsic_shuffled_labels": chance.item(),
        "gradient_cosine": cosine.item(),
        "cka_labels": cka(scale_free, of_labels).item(),
        "cka_shuffled_labels": cka(scale_free, of_shuffled).item(),
    }


def measure(run: StoredRun) -> tuple[list[dict[str, float]], dict[str, Any]]:
    """The means over batches for each layer, and what they were measured on.

    The batches are as the HSIC terms get them: drawn from the buffer, augmented, and passed in training mode.
    """
    model = run.model_after(run.last_task)
    model.net.is_frozen = model.is_frozen
    model.train()
    settings = model.config.of(Hsic) if isinstance(model, DualHSIC) else Hsic()
    images, labels, size, source = _images(run, model)
    if size < _LEAST_BATCH:
        raise Unmeasurable(f"it needs {_LEAST_BATCH} images, and the run has {size}")
    rng = generator(0, "label dependence")
    n_batches = min(_MOST_BATCHES, max(1, _N_IMAGES // size))
    measured, ceilings = [], []
    with progress_bar(n_batches, "labels in each layer", "batch") as bar:
        for _ in range(n_batches):
            rows = rng.choice(len(labels), size, replace=False).tolist()
            with torch.no_grad():
                features = model.run_net(model.transform.augment(images[rows], rng)).features
            shuffled = labels[rng.permutation(rows).tolist()]
            measured.append([layer_dependence(layer, labels[rows], shuffled, settings) for layer in features])
            ceilings.append(len(labels[rows].unique()) - 1)
            bar.update()
    layers = [
        {name: fmean(batch[name] for batch in batches) for name in batches[0]}
        for batches in zip(*measured, strict=True)
    ]
    return layers, {
        "estimator": settings.estimator,
        "images": source,
        "batch_size": size,
        "ceiling": fmean(ceilings) if settings.estimator == "cca" else None,
    }


def _images(run: StoredRun, model: ContinualModel) -> tuple[Tensor, Tensor, int, str]:
    """The images to draw from, their labels, the size of a batch, and what the images are."""
    if isinstance(model, RehearsalModel) and len(model.buffer) >= _LEAST_BATCH:
        stored = model.buffer.at(np.arange(len(model.buffer)))
        images, labels, size, source = stored.images, stored.labels, model.minibatch_size, "buffer"
    else:
        data = run.sample(run.tasks.train.of_tasks(run.problem, run.learnt_tasks(model)), _N_IMAGES)
        images, labels = data.batch(np.arange(len(data)))
        size, source = model.config.of(Optimisation).batch_size, "training"
    return images, labels, min(max(size, _LEAST_BATCH), len(labels)), source
