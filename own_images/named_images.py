"""A dataset whose images can be told apart: by their files, their pixels and their subjects."""

import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..datasets.reading.image_data import ImageData, as_numbers, digest
from .copy_search import sets_within_splits
from .layouts.groups import normalise_group
from .sketches import N_BYTES, sketch


def matching_names(names: Sequence[str], known: Sequence[str]) -> dict[int, int]:
    """For each of `names` that is among `known`, both positions. Maple Tree matches maple_tree too."""

    def plain(name: str) -> str:
        # Only between words: A- is not A.
        return re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W_])", " ", name.casefold().strip())

    exact = {name: index for index, name in enumerate(known)}
    counts = Counter(map(plain, known))
    loose = {plain(name): index for name, index in exact.items() if counts[plain(name)] == 1}
    # Two classes of the data never become one.
    spellings = Counter(map(plain, set(names)))
    loose = {name: index for name, index in loose.items() if spellings[name] == 1}
    found = {label: exact.get(name, loose.get(plain(name))) for label, name in enumerate(names)}
    return {label: index for label, index in found.items() if index is not None}


@dataclass(frozen=True)
class NamedImages(ImageData):
    """A row is an image's position among the training images and then the test images."""

    class_domains: Sequence[str] = ()
    """In Domain-IL a class has a label for each domain. Test images that serve all domains have none."""
    only_split: str = ""
    """train or test, if a manifest gives every image that split. They are the training images here."""
    # These have an entry for each row, or none.
    files: Sequence[str] = ()
    group_names: Sequence[str] = ()
    known_digests: Sequence[int] = ()
    known_sketches: bytes = b""
    known_copies: Sequence[int] = ()

    @classmethod
    def of(cls, data: ImageData) -> "NamedImages":
        """Any dataset's images. Those of a benchmark or a plugin have no files and no groups."""
        if isinstance(data, cls):
            return data
        return cls(**{entry.name: getattr(data, entry.name) for entry in fields(ImageData)})

    @cached_property
    def digests(self) -> np.ndarray:
        """A number for each image's pixels, by which a run knows the image again."""
        if self.known_digests:
            return np.array(self.known_digests, np.int64)
        return as_numbers(map(digest, itertools.chain(self.train_images, self.test_images)))

    @cached_property
    def sketches(self) -> np.ndarray:
        images = itertools.chain(self.train_images, self.test_images)
        return np.frombuffer(self.known_sketches or b"".join(map(sketch, images)), np.uint8).reshape(
            -1, N_BYTES
        )

    @cached_property
    def copies(self) -> np.ndarray:
        """A number that each image shares with its near copies."""
        if self.known_copies:
            return np.array(self.known_copies)
        return sets_within_splits(self.digests, self.sketches, len(self.train_labels))

    @cached_property
    def groups(self) -> np.ndarray:
        """A digest of each group's name, or 0. P01 and p01 are one group."""
        spellings = {normalise_group(name): name for name in sorted(set(self.group_names), reverse=True)}
        names = [spellings[normalise_group(name)] for name in self.group_names] or [""] * len(self.labels)
        return as_numbers(hashlib.sha256(name.encode()).digest() if name else bytes(8) for name in names)

    def name_of(self, row: int) -> str:
        """An image's file, or else its place."""
        if self.files:
            return self.files[row]
        n_train = len(self.train_labels)
        return f"training image {row}" if row < n_train else f"test image {row - n_train}"
