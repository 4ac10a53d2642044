"""Near copies among a run's images and those that earlier runs have recorded."""

import itertools
from dataclasses import replace

import numpy as np
from PIL import Image

from ..utils.system.installed import require_libraries
from .copy_search import connected, sets_of_copies
from .image_record import NO_HASH, ImageRecord
from .named_images import NamedImages

_HASH_OF_ONE_COLOUR = -(2**63)
_MOST_DIFFERING_BITS = 4
_MOST_SIMILAR_HASHES = 12
"""More may show a kind of image, such as a handwritten 1. A hash alone cannot tell that from a burst."""
_HASHES_AT_ONCE = 512


def with_near_copies(data: NamedImages, record: ImageRecord) -> tuple[np.ndarray, ImageRecord]:
    """For each image, a number that it shares with its near copies; and the record with such numbers too."""
    n_here, digests = len(data.digests), np.concatenate([data.digests, record.digests])
    links = [_links(digests), _links(data.copies), n_here + _links(record.originals)]
    is_gone = ~np.isin(record.digests, data.digests)
    is_new = ~record.holds(data.digests)
    if is_new.any() and record.sketches[is_gone].any():
        sketches = np.concatenate([data.sketches, record.sketches])
        links.append(_links(sets_of_copies(digests, sketches, np.pad(is_new, (0, len(record))))))
    hashed = np.flatnonzero(is_gone & ~np.isin(record.hashes, (NO_HASH, _HASH_OF_ONE_COLOUR)))
    if is_new.any() and len(hashed):
        here, there = _similar_hashes(_perceptual_hashes(data), record.hashes[hashed]).T
        links.append(np.stack([here, n_here + hashed[there]], axis=1))
    sets = connected(np.concatenate(links), len(digests))
    smallest = np.full(len(digests), np.iinfo(np.int64).max)
    np.minimum.at(smallest, sets, digests)
    return smallest[sets[:n_here]], replace(record, originals=smallest[sets[n_here:]])


def _links(numbers: np.ndarray) -> np.ndarray:
    """Pairs of each position and the first that has the same number."""
    _, first, places = np.unique(numbers, return_index=True, return_inverse=True)
    return np.stack([np.arange(len(numbers)), first[places]], axis=1)


def _perceptual_hashes(data: NamedImages) -> np.ndarray:
    """64 bits for each image, of which few change when it is resized or compressed anew."""
    require_libraries("a run that has recorded perceptual hashes of its images", "imagehash")
    import imagehash

    images = itertools.chain(data.train_images, data.test_images)
    bits = np.array([imagehash.phash(Image.fromarray(pixels)).hash.ravel() for pixels in images])
    return np.packbits(bits, axis=1).view(">i8").ravel()


def _similar_hashes(ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Pairs of a position in `ones` and one in `others`."""
    found, other_signs = [], _signs(others)
    for start in range(0, len(ones), _HASHES_AT_ONCE):
        agreement = _signs(ones[start : start + _HASHES_AT_ONCE]) @ other_signs.T
        is_similar = agreement >= 64 - 2 * _MOST_DIFFERING_BITS
        is_similar[is_similar.sum(1) > _MOST_SIMILAR_HASHES] = False
        found.append(np.argwhere(is_similar) + np.array([start, 0]))
    return np.concatenate(found)


def _signs(hashes: np.ndarray) -> np.ndarray:
    bits = np.unpackbits(hashes.astype(">i8").view(np.uint8)).reshape(-1, 64)
    return 2 * bits.astype(np.float32) - 1
