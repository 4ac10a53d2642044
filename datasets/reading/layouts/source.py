"""What a recognised layout offers to the cache."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....utils.errors import UserError
from ..decoding import read_image_file
from ..file_tree import File, Folder
from ..settings import FileReading

TRAIN, TEST = "train", "test"


class WrongDataset(UserError):
    """The files are sound but belong to another dataset, so the search goes on."""

    def as_final_error(self, path: Path, dataset: str) -> UserError:
        """What the user is told if the search finds nothing better at `path`."""
        return WrongDataset(f"{path} is not {dataset}: {self}. Check --dataset and --data_path.")


class Entry(NamedTuple):
    """A row of the manifest, which every reader of image files gives."""

    split: str
    """The user's own name for it, or nothing. Once the splits have been chosen, TRAIN or TEST."""
    label: str
    file: File
    domain: str = ""
    group: str = ""
    """The subject that it shows. No split of ours parts a group."""


class Record(NamedTuple):
    """One labelled image, before it is decoded."""

    is_test: bool
    label: int
    image: bytes | np.ndarray | UserError
    """An encoded file, its pixels, or the reason that it cannot be read."""
    path: str


@dataclass(frozen=True)
class Contents:
    """What a source holds."""

    n_classes: int
    count: int
    records: Iterable[Record]
    """Read once, in any order."""
    class_names: Sequence[str] | None = None
    test_share: float = 0.0
    """For layouts without a split: the part of each class that the benchmark tests on."""
    layout: str = ""
    """What was understood, for the user to check."""
    notes: Sequence[str] = ()
    """What was left out, and what was assumed."""
    manifest: Sequence[Entry] = ()
    """Empty unless the images are files."""


@dataclass(frozen=True)
class Source:
    """A dataset's files, and how to read them. They are only read if the cache is not valid."""

    path: str
    files: Sequence[File]
    read: Callable[[], Contents]
    layout: str = ""
    is_interpreted: bool = False
    """Whether flags can change how these files are read."""


Layout = Callable[[Folder, FileReading], Source | None]
"""Recognises one form of a dataset in a folder. It returns None if the folder does not have that form."""


def sorted_names(names: Iterable[str]) -> list[str]:
    """Alphabetical, or by value if all are numbers."""
    unique = set(names)
    if all(name.isdecimal() for name in unique):
        return sorted(unique, key=lambda name: (int(name), name))
    return sorted(unique, key=lambda name: (name.casefold(), name))


def labelled_files(manifest: Sequence[Entry], test_share: float = 0.0) -> Contents:
    """The contents of these image files. Classes are numbered in the order of their names."""
    names = sorted_names(entry.label for entry in manifest)
    label_of = {name: label for label, name in enumerate(names)}
    records = (
        Record(entry.split == TEST, label_of[entry.label], _content(entry.file), entry.file.path)
        for entry in sorted(manifest, key=lambda entry: entry.file.offset)
    )
    return Contents(len(names), len(manifest), records, names, test_share, manifest=manifest)


def _content(file: File) -> bytes | UserError:
    try:
        return read_image_file(file)
    except UserError as error:
        return error


def array_records(is_test: bool, images: np.ndarray, labels: Sequence[int], path: str) -> Iterator[Record]:
    if len(images) != len(labels):
        raise UserError(f"{path} has {len(images)} images but {len(labels)} labels.")
    for pixels, label in zip(images, labels, strict=True):
        yield Record(is_test, int(label), pixels, path)


def require_files(folder: Folder, *alternatives: Sequence[str]) -> list[File]:
    """One file for each list of possible names."""
    files = []
    for names in alternatives:
        file = folder.file(*names)
        if file is None:
            raise UserError(f"{folder.path} lacks {names[0]}. Copy it there.")
        files.append(file)
    return files
