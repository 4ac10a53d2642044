"""Which sketches show one image: resized, compressed anew, mirrored, turned or slightly cropped.

Nearby outlines name the candidates, and the aligned sketches decide.
"""

import numpy as np
import torch
from torch import Tensor

from .neighbours import Cells
from .sketches import (
    N_ORIENTATIONS,
    NO_CROP,
    contrasts,
    errors_when_aligned,
    outlines,
    tint_contrasts,
    turned,
)

_SHARE = 0.08
_CROPS_TO_TRY = (
    NO_CROP,
    (_SHARE, _SHARE, _SHARE, _SHARE),
    (_SHARE, 0.0, _SHARE, 0.0),
    (_SHARE, 0.0, 0.0, _SHARE),
    (0.0, _SHARE, _SHARE, 0.0),
    (0.0, _SHARE, 0.0, _SHARE),
)
_N_CANDIDATES = 4
"""For each crop. The image itself is usually one of them."""
_FARTHEST_OUTLINE = 2.5
"""In multiples of the image's contrast, in grey and in its tints."""
_LEAST_CONTRAST = 2
"""A flatter picture shows nothing to know it by."""
_LIMITS = (0.3, 0.16, 0.08, 0.04, 0.02)
"""Of the error. Copies are within the second, and in a crowd of look-alikes a later one applies."""
_FEWEST_IN_A_CROWD = 13
_PAIRS_AT_ONCE = 4096


def sets_of_copies(digests: np.ndarray, sketches: np.ndarray, is_new: np.ndarray | None = None) -> np.ndarray:
    """A number for each image, which its copies share. With `is_new`, only theirs are sought."""
    # In the order of their digests, so that neither names nor exact copies change the result.
    _, rows, places = np.unique(digests, return_index=True, return_inverse=True)
    is_new = np.ones(len(digests), bool) if is_new is None else is_new
    return _sets(torch.from_numpy(sketches[rows]), is_new[rows])[places]


def sets_within_splits(digests: np.ndarray, sketches: np.ndarray, n_train: int) -> np.ndarray:
    """As `sets_of_copies`, but the test images, which come last, never join two sets of training images."""
    of_train = sets_of_copies(digests[:n_train], sketches[:n_train])
    if n_train == len(digests):
        return of_train
    with_test = sets_of_copies(digests, sketches, np.arange(len(digests)) >= n_train)
    _, first, places = np.unique(with_test, return_index=True, return_inverse=True)
    own = np.concatenate([of_train, np.arange(n_train, len(digests))])
    return np.concatenate([of_train, own[first[places[n_train:]]]])


def _sets(sketches: Tensor, is_new: np.ndarray) -> np.ndarray:
    n = len(sketches)
    rows = np.flatnonzero(contrasts(sketches) > _LEAST_CONTRAST)
    asking, pairs, errors = rows[is_new[rows]], np.zeros((0, 2), int), np.zeros(0)
    sets = np.arange(n)
    while len(asking):
        more_pairs, more_errors = _similar(sketches, asking, rows)
        pairs, errors = np.concatenate([pairs, more_pairs]), np.concatenate([errors, more_errors])
        before, sets = sets, connected(_without_look_alikes(pairs, errors, n), n)
        # An image's copies crowd out its other candidates. So a set that grew asks again, as one image.
        rows = rows[np.unique(sets[rows], return_index=True)[1]]
        sizes = np.bincount(sets)[sets[rows]]
        asking = rows[(sizes >= _N_CANDIDATES) & (sizes > np.bincount(before)[before[rows]])]
    return sets


def connected(pairs: np.ndarray, n: int) -> np.ndarray:
    """A number for each of n items, which is the same for those that `pairs` link."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(n, n))
    return connected_components(links, directed=False)[1]


def _similar(sketches: Tensor, asking: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows that look alike, and the error of each."""
    candidates = _candidates(sketches, torch.from_numpy(asking), torch.from_numpy(among))
    if not len(candidates):
        return np.zeros((0, 2), int), np.zeros(0)
    pairs, errors = [], []
    for part in candidates.split(_PAIRS_AT_ONCE):
        ones, others, orientations = part.T
        error = errors_when_aligned(sketches[ones], turned(sketches[others], orientations))
        pairs.append(part[error < _LIMITS[0], :2])
        errors.append(error[error < _LIMITS[0]])
    return torch.cat(pairs).numpy(), torch.cat(errors).numpy()


def _candidates(sketches: Tensor, asking: Tensor, among: Tensor) -> Tensor:
    """A row for each: the image that asked, another image, and how to turn that one."""
    cells = Cells(torch.cat([outlines(turned(sketches[among], way)) for way in range(N_ORIENTATIONS)]))
    farthest = _FARTHEST_OUTLINE * (contrasts(sketches[asking]) + tint_contrasts(sketches[asking]))
    found = []
    for crop in _CROPS_TO_TRY:
        distances, points = cells.nearest(outlines(sketches[asking], crop), _N_CANDIDATES)
        is_near = (distances < farthest[:, None]) & (among[points % len(among)] != asking[:, None])
        found.append(torch.where(is_near, points, -1))
    points = torch.cat(found, 1).sort(1).values
    is_first = points.diff(dim=1, prepend=torch.full((len(points), 1), -1)) > 0
    ones, points = asking[is_first.nonzero()[:, 0]], points[is_first]
    return torch.stack([ones, among[points % len(among)], points // len(among)], 1)


def _without_look_alikes(pairs: np.ndarray, errors: np.ndarray, n: int) -> np.ndarray:
    """A burst stands apart from all other images, however long it is. Handwritten ones shade into others.

    So a crowd that a looser limit would enlarge by much has to meet a tighter one.
    """
    kept, is_open = [], np.ones(len(pairs), bool)
    looser = connected(pairs, n)
    for limit in _LIMITS[1:]:
        is_open &= errors < limit
        sets = connected(pairs[is_open], n)
        sizes, looser_sizes = np.bincount(sets)[sets], np.bincount(looser)[looser]
        is_vague = (sizes >= _FEWEST_IN_A_CROWD) & (looser_sizes > 1.1 * sizes)
        kept.append(pairs[is_open & ~is_vague[pairs[:, 0]]])
        is_open &= is_vague[pairs[:, 0]]
        looser = sets
    return np.concatenate([*kept, pairs[is_open]])
