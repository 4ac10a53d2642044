"""Tiny pictures of images, by which near copies are found: how to make, turn, describe and compare them."""

import functools

import numpy as np
import torch
from PIL import Image
from torch import Tensor

SIDE = 16
_COLOUR_SIDE = 4
N_BYTES = SIDE**2 + 3 * _COLOUR_SIDE**2
"""A sketch is a grey picture, followed by a coarser one in RGB."""
N_ORIENTATIONS = 8

Crop = tuple[float, float, float, float]
"""The shares to cut off at the top, the bottom, the left and the right."""
NO_CROP = (0.0, 0.0, 0.0, 0.0)

_LARGEST_CROP = 0.12
"""At each edge. A tenth of the larger image is a ninth of the smaller."""
_N_CROPS = 25
_N_SAMPLES = 12
_MARGIN = 0.04
"""It is not compared, since there the blur of the larger image takes in what the smaller one lacks."""
_BLUR = 0.6
"""In pixels of the sketch. It makes a picture look the same wherever its pixels fall."""
_NOISE = 2.0
"""Levels of grey that compression may add, so that flat pictures need not agree exactly."""
_WEIGHT_OF_TINTS = 3
_MOST_TINT_ERROR = 6
"""Of the mean colour, in levels of 255."""
_ERRORS_TO_GO_ON = (1.5, 0.8, 0.4)
"""Before each step of the alignment, the largest error that a copy can still have."""


def sketch(pixels: np.ndarray) -> bytes:
    small = Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    colours = small.reduce(SIDE // _COLOUR_SIDE)
    return small.convert("L").tobytes() + colours.tobytes()


def _greys(sketches: Tensor) -> Tensor:
    return sketches[:, : SIDE**2].view(-1, SIDE, SIDE).float()


@functools.cache
def _orders() -> Tensor:
    """For each right angle, with and without mirroring: where the bytes of a sketch go."""
    grey = torch.arange(SIDE**2).view(SIDE, SIDE)
    colours = torch.arange(SIDE**2, N_BYTES).view(_COLOUR_SIDE, _COLOUR_SIDE, 3)
    orders = []
    for views in ((grey, colours), (grey.flip(1), colours.flip(1))):
        orders += [torch.cat([view.rot90(turn, (0, 1)).flatten() for view in views]) for turn in range(4)]
    return torch.stack(orders)


def turned(sketches: Tensor, orientations: Tensor | int) -> Tensor:
    return sketches.gather(1, _orders()[orientations].expand_as(sketches))


def _sampling(ends: Tensor, n_samples: int, blur: float) -> Tensor:
    """Matrices that take evenly spaced, blurred samples from a line, without two shares at its ends."""
    along = (torch.arange(n_samples) + 0.5) / n_samples
    first, last = ends.split(1, -1)
    centres = SIDE * (first + along * (1 - first - last))
    distances = centres[..., None] - (torch.arange(SIDE) + 0.5)
    return (-0.5 * (distances / blur).square()).softmax(-1)


def contrasts(sketches: Tensor) -> Tensor:
    return _greys(sketches).flatten(1).std(1)


def tint_contrasts(sketches: Tensor) -> Tensor:
    return _tints(sketches).flatten(2).std(2).amax(1)


def _tints(sketches: Tensor) -> Tensor:
    """Two small pictures for each sketch: red less green, and blue less green."""
    colours = sketches[:, SIDE**2 :].view(-1, _COLOUR_SIDE, _COLOUR_SIDE, 3).float()
    return (colours[..., ::2] - colours[..., 1:2]).permute(0, 3, 1, 2)


def outlines(sketches: Tensor, crop: Crop = NO_CROP) -> Tensor:
    """A short vector for each sketch, which a small crop moves little. Copies have nearby ones."""
    ends = torch.tensor(crop).view(2, 2)
    rows, columns = _sampling(ends, n_samples=5, blur=1.5)
    grey = rows @ _greys(sketches) @ columns.T
    halves = _sampling(ends, n_samples=2, blur=3)
    rows, columns = halves.unflatten(-1, (_COLOUR_SIDE, -1)).sum(-1)
    tints = rows @ _tints(sketches) @ columns.T
    return torch.cat([grey.flatten(1), _WEIGHT_OF_TINTS * tints.flatten(1)], 1)


@functools.cache
def _crop_matrices() -> Tensor:
    shares = torch.linspace(0, _LARGEST_CROP, _N_CROPS)
    ends = torch.cartesian_prod(shares, shares).view(_N_CROPS, _N_CROPS, 2)
    return _sampling(ends + _MARGIN * (1 - ends.sum(-1, keepdim=True)), _N_SAMPLES, _BLUR)


def _cropped(pictures: Tensor, edges: Tensor) -> Tensor:
    """`edges` has a `Crop` for each picture. A negative share cuts nothing."""
    steps = (edges / _LARGEST_CROP * (_N_CROPS - 1)).round().long().clamp(0, _N_CROPS - 1)
    top, bottom, left, right = steps.T
    return _crop_matrices()[top, bottom] @ pictures @ _crop_matrices()[left, right].mT


def errors_when_aligned(ones: Tensor, others: Tensor) -> Tensor:
    """How far each pair of sketches differs, as a share of their contrast, under the crop that fits best.

    At each edge, one or the other is cropped. Steps of Gauss and Newton find by how much. The error is
    infinite if the mean colours differ.
    """
    has_same_colour = _have_same_colour(ones, others)
    ones, others = _greys(ones), _greys(others)
    errors = torch.full((len(ones),), torch.inf)
    left = torch.arange(len(ones))[has_same_colour]
    edges = torch.zeros(len(left), 4)
    for most in (*_ERRORS_TO_GO_ON, None):
        if not len(left):
            break
        one, other = _cropped(ones[left], edges), _cropped(others[left], -edges)
        mean, difference = (one + other) / 2, other - one
        error = difference.square().mean((1, 2)).sqrt() / (mean.flatten(1).std(1) + _NOISE)
        errors[left] = errors[left].minimum(error)
        if most is not None:
            goes_on = error < most
            left, edges = left[goes_on], edges[goes_on] + _better_edges(mean[goes_on], difference[goes_on])
            edges = edges.clamp(-_LARGEST_CROP, _LARGEST_CROP)
    return errors


def _have_same_colour(ones: Tensor, others: Tensor) -> Tensor:
    """The more a picture's tints vary, the more a crop can move their mean."""
    difference = (_tints(ones) - _tints(others)).mean((2, 3)).abs().amax(1)
    return difference < _MOST_TINT_ERROR + tint_contrasts(ones) / 2


def _better_edges(pictures: Tensor, differences: Tensor) -> Tensor:
    """The change of the four edges that explains most of the differences, to first order."""
    down, across = torch.gradient(pictures, spacing=1 / _N_SAMPLES, dim=(1, 2))
    along = (torch.arange(_N_SAMPLES) + 0.5) / _N_SAMPLES
    rows = along[:, None]
    effects = torch.stack(
        [down * (1 - rows), -down * rows, across * (1 - along), -across * along], 1
    ).flatten(2)
    damped = effects @ effects.mT + 100 * torch.eye(4)
    return torch.linalg.solve(damped, effects @ differences.flatten(1)[..., None])[..., 0]
