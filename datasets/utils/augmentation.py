"""From stored uint8 images (n, h, w, 3) to network inputs (n, 3, h, w), a batch at a time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...utils.system.transfer import to_device


class Augmentation(NamedTuple):
    """The random decisions for one batch."""

    crop_indices: np.ndarray | Tensor
    """Of shape (2, n, image_size): each row's first index in the padded pixels, and the column offsets."""
    distortion_seed: int | None


class Transform(nn.Module):
    mean: Tensor
    std: Tensor

    def __init__(
        self,
        mean: Sequence[float],
        std: Sequence[float],
        padding: int,
        flip: bool,
        strength: str = "standard",
    ) -> None:
        super().__init__()
        self.strength = strength
        self.padding, self.flip = padding, flip
        self.register_buffer("mean", 255 * torch.tensor(mean).view(3, 1, 1), persistent=False)
        self.register_buffer("std", 255 * torch.tensor(std).view(3, 1, 1), persistent=False)

    def normalise(self, images: Tensor) -> Tensor:
        # Along whole rows of pixels, which a CPU vectorises, as it does not an axis of three.
        mean, std = (part.view(3).repeat(images.shape[2]) for part in (self.mean, self.std))
        return (images.flatten(2).float() - mean).div_(std).view(images.shape).permute(0, 3, 1, 2)

    def augment(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        """Pad with black, crop and flip each image at random; then normalise."""
        return self.apply_augmentation(images, self.sample_augmentation(len(images), images.shape[1], rng))

    def sample_augmentation(
        self, image_count: int, image_size: int, rng: np.random.Generator
    ) -> Augmentation | None:
        """Make the random decisions of `augment`, on the host."""
        if self.strength == "none":
            return None
        rows, columns = rng.integers(2 * self.padding + 1, size=(2, image_count, 1)) + np.arange(image_size)
        if self.flip:
            columns = np.where(rng.random((image_count, 1)) < 0.5, columns[:, ::-1], columns)
        padded_size = image_size + 2 * self.padding
        row_starts = (np.arange(image_count)[:, None] * padded_size + rows) * padded_size
        seed = int(rng.integers(2**63)) if self.strength == "strong" else None
        return Augmentation(np.stack([row_starts, columns]), seed)

    def apply_augmentation(self, images: Tensor, augmentation: Augmentation | None) -> Tensor:
        """The computation of `augment`, on the device. Cropping and flipping are one gather."""
        if augmentation is None:
            return self.normalise(images)
        starts, offsets = to_device(augmentation.crop_indices, images.device)
        pixels = F.pad(images, (0, 0, *[self.padding] * 4)).reshape(-1, 3)
        cropped = pixels[starts[:, :, None] + offsets[:, None, :]]
        seed = augmentation.distortion_seed
        return self.normalise(cropped if seed is None else _distorted(cropped, seed, 0.6, 0.1))

    def distort(
        self, images: Tensor, rng: np.random.Generator, least_area: float, grey_share: float
    ) -> Tensor:
        """Resized crops, colour changes and flips, whatever the strength; then normalise."""
        if self.flip:
            is_flipped = to_device(rng.random((len(images), 1, 1, 1)) < 0.5, images.device)
            images = torch.where(is_flipped, images.flip(2), images)
        return self.normalise(_distorted(images, int(rng.integers(2**63)), least_area, grey_share))


@functools.cache
def _distortions(side: int, least_area: float, grey_share: float) -> nn.Module:
    from kornia import augmentation

    return nn.Sequential(
        augmentation.RandomResizedCrop((side, side), scale=(least_area, 1.0), cropping_mode="resample"),
        augmentation.ColorJitter(0.4, 0.4, 0.4, 0.1, p=0.8),
        augmentation.RandomGrayscale(p=grey_share),
    )


def _distorted(images: Tensor, seed: int, least_area: float, grey_share: float) -> Tensor:
    """kornia samples from torch's global generator, which is seeded here and restored afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        changed = _distortions(images.shape[1], least_area, grey_share)(images.permute(0, 3, 1, 2) / 255)
    return 255 * changed.permute(0, 2, 3, 1)
