"""What a run knows of each image that it has met."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..datasets.utils.splitting import Role
from ..datasets.utils.tasks import Problem
from ..utils.left_out import testable
from .sketches import N_BYTES

NO_LABEL = -1
NO_HASH = 0
_COLUMNS = ("digests", "labels", "groups", "tasks", "roles", "hashes", "originals", "sketches")


def _empty() -> np.ndarray:
    return np.zeros(0, np.int64)


def units_of(digests: np.ndarray, groups: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """A number that an image shares with its copies, its group, and theirs. No order of rows changes it."""
    all_keys = digests, np.where(groups, groups, digests), originals
    links = [np.unique(keys, return_inverse=True)[1] for keys in all_keys]
    units, before = digests, None
    while before is None or (units != before).any():
        before = units
        for link in links:
            smallest = np.full(len(link), np.iinfo(np.int64).max)
            np.minimum.at(smallest, link, units)
            units = smallest[link]
    return units


@dataclass(frozen=True, eq=False)
class ImageRecord:
    """A row an image. An extension adds rows, so an image that was tested on may come again as learnt."""

    digests: np.ndarray = field(default_factory=_empty)
    """Of the pixels, as the network gets them."""
    labels: np.ndarray = field(default_factory=_empty)
    groups: np.ndarray = field(default_factory=_empty)
    """A digest of the group's name, or 0."""
    tasks: np.ndarray = field(default_factory=_empty)
    roles: np.ndarray = field(default_factory=_empty)
    hashes: np.ndarray = field(default_factory=_empty)
    """`NO_HASH`, or the perceptual hash of an image that was recorded without a sketch."""
    originals: np.ndarray = field(default_factory=_empty)
    """The smallest digest among the image and its near copies."""
    sketches: np.ndarray = field(default_factory=lambda: np.zeros((0, N_BYTES), np.uint8))
    """By these a later run finds near copies. A blank one matches nothing."""
    n_unrecorded: int = 0
    """How many classes, counted from the first, have learnt images that were not noted."""
    test_seed: int = 0
    """The seed that drew the test set of a run which has noted no learnt image."""
    forgotten: tuple[str, ...] = ()
    """The classes that extensions have removed."""

    @property
    def has_learnt_images(self) -> bool:
        return bool((self.roles == Role.LEARNT).any())

    def __len__(self) -> int:
        return len(self.digests)

    def __add__(self, other: "ImageRecord") -> "ImageRecord":
        joined: Any = {name: np.concatenate([vars(self)[name], vars(other)[name]]) for name in _COLUMNS}
        return replace(self, **joined)

    def where(self, chosen: np.ndarray) -> "ImageRecord":
        return replace(self, **{name: vars(self)[name][chosen] for name in _COLUMNS})

    def having(self, *roles: Role) -> "ImageRecord":
        return self.where(np.isin(self.roles, roles))

    def has_same_rows(self, other: "ImageRecord") -> bool:
        """Whether both have the same images, in one order, with the same labels, groups, tasks and roles."""
        names = ("digests", "labels", "groups", "tasks", "roles")
        return all(np.array_equal(vars(self)[name], vars(other)[name]) for name in names)

    def includes(self, other: "ImageRecord") -> bool:
        """Whether each image of `other` is here with the same label, in whatever role."""
        own, others = (
            set(zip(part.digests.tolist(), part.labels.tolist(), strict=True)) for part in (self, other)
        )
        return others <= own

    def unlink_near_copies(self) -> "ImageRecord":
        return replace(self, originals=self.digests)

    def holds(self, digests: np.ndarray) -> np.ndarray:
        return np.isin(digests, self.digests)

    def look_up(self, digests: np.ndarray, column: np.ndarray, otherwise: int) -> np.ndarray:
        """For each image, the value of its last row."""
        values = dict(zip(self.digests.tolist(), column.tolist(), strict=True))
        return np.array([values.get(digest, otherwise) for digest in digests.tolist()], np.int64)

    def units(
        self, digests: np.ndarray, groups: np.ndarray | None = None, originals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`units_of` these images, and of the record's own rows."""
        groups = np.zeros_like(digests) if groups is None else groups
        originals = digests if originals is None else originals
        units = units_of(
            np.concatenate([digests, self.digests]),
            np.concatenate([groups, self.groups]),
            np.concatenate([originals, self.originals]),
        )
        return units[: len(digests)], units[len(digests) :]

    def testable(self) -> tuple["ImageRecord", np.ndarray]:
        """Each learnt image once, and whether its class is still there when its unit is left out."""
        learnt = self.having(Role.LEARNT)
        learnt = learnt.where(
            np.unique(np.stack([learnt.digests, learnt.labels]), axis=1, return_index=True)[1]
        )
        return learnt, testable(learnt.labels, self.units(learnt.digests)[0])

    def may_have_learnt(self, digests: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The classes whose folders the run has met, though it recorded only what it held out of them."""
        return np.unique(labels[self.where(self.labels == NO_LABEL).holds(digests)])

    def state(self) -> dict[str, Any]:
        columns = {name: torch.tensor(vars(self)[name]) for name in _COLUMNS}
        numbers = {name: column.long() for name, column in columns.items() if name != "sketches"}
        return vars(self) | columns | numbers

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "ImageRecord":
        return cls(**{**state, **{name: state[name].numpy() for name in _COLUMNS}})


def record_of(problem: Problem) -> ImageRecord:
    """The record that a run keeps. A run on a benchmark's published splits has noted no image."""
    if "record" not in problem.extras:
        return ImageRecord(n_unrecorded=problem.n_classes)
    return ImageRecord.from_state(problem.extras["record"])


def with_record(problem: Problem, record: ImageRecord) -> Problem:
    """The problem with this record, and with the groups of images that follow from it."""
    units = record.units(record.digests)[0]
    is_joined = units != record.digests
    groups = dict(zip(record.digests[is_joined].tolist(), units[is_joined].tolist(), strict=True))
    return replace(problem, image_groups=groups, extras={"record": record.state()})
