"""Images that a table labels: Ravi's miniImageNet, and the official Tiny ImageNet."""

from collections.abc import Iterable
from functools import partial

from ....utils.errors import UserError, some
from ..decoding import IMAGE_ENDINGS
from ..file_tree import File, Folder
from ..settings import FileReading
from ..tables import read_columns, read_rows
from .class_folders import class_entries, images_in
from .pickles import MINIIMAGENET_TEST_SHARE
from .source import TEST, TRAIN, Contents, Entry, Source, labelled_files, require_files


def _look_up(
    table: File, rows: Iterable[tuple[int, list[str]]], folder: Folder, listed: dict[str, str]
) -> list[tuple[str, File]]:
    """The class and the file of each (file name, class) row. `listed` collects the names seen so far."""
    by_name: dict[str, list[File]] = {}
    for file in images_in(folder):
        by_name.setdefault(file.name.lower(), []).append(file)
    found = []
    for line, (name, label, *_) in rows:
        place, key = f"{table.path}, line {line}", name.replace("\\", "/").rpartition("/")[2].lower()
        files = by_name.get(key, [])
        if len(files) > 1:
            files = [file for file in files if label in file.path.replace("\\", "/").split("/")]
        if len(files) != 1:
            raise UserError(f"{place}: there is no single image {name} in {folder.path}.")
        if files[0].path in listed:
            raise UserError(
                f"{place}: {name} is listed already ({listed[files[0].path]}). Delete one of the rows."
            )
        listed[files[0].path] = place
        found.append((label, files[0]))
    return found


def ravi(folder: Folder, reading: FileReading) -> Source | None:
    images = folder.folder("images")
    if not folder.file("train.csv") or not images:
        return None
    if not folder.file("val.csv", "validation.csv"):  # two tables are an ordinary split
        return None
    tables = require_files(folder, ["train.csv"], ["val.csv", "validation.csv"], ["test.csv"])
    return Source(
        folder.path,
        [*tables, *images.walk()],
        partial(_read_ravi, tables, images, reading.encoding),
        "Ravi's tables",
    )


def _read_ravi(tables: list[File], images: Folder, encoding: str | None) -> Contents:
    """The tables hold disjoint classes, so they are merged, and each class is split."""
    listed: dict[str, str] = {}
    entries = [
        Entry(TRAIN, label.lower(), file)
        for table in tables
        for label, file in _look_up(table, read_columns(table, encoding, "filename", "label"), images, listed)
    ]
    return labelled_files(entries, MINIIMAGENET_TEST_SHARE)


def tiny_imagenet(folder: Folder, reading: FileReading) -> Source | None:
    train, val = folder.folder("train"), folder.folder("val")
    if not train or not val:
        return None
    images = val.folder("images")
    if not images or not any(images_in(images)):
        return _find_sorted_tiny(folder, train, val)
    if len(val.folders) > 1 and not val.file("val_annotations.txt"):
        return None
    (table,) = require_files(val, ["val_annotations.txt"])
    return Source(
        folder.path,
        [*train.walk(), *val.walk()],
        partial(_read_tiny, train, table, images, reading.encoding),
        "Stanford's Tiny ImageNet",
    )


def _find_sorted_tiny(root: Folder, train: Folder, val: Folder) -> Source | None:
    """The usual script sorts val/ into class directories, and leaves train/<class>/images as it is."""
    sorted_classes = {child.name for child in val.folders if any(images_in(child))}
    train_classes = {child.name for child in train.folders if child.folder("images")}
    if not val.file("val_annotations.txt") or not sorted_classes or sorted_classes != train_classes:
        return None

    def read() -> Contents:
        entries = [Entry(TEST, child.name, file) for child in val.folders for file in images_in(child)]
        return labelled_files(class_entries(train, TRAIN) + entries)

    return Source(
        root.path, [*train.walk(), *val.walk()], read, "Stanford's Tiny ImageNet, with a sorted val/"
    )


def _read_tiny(train: Folder, table: File, images: Folder, encoding: str | None) -> Contents:
    entries = class_entries(train, TRAIN)
    classes = {entry.label.lower(): entry.label for entry in entries}
    rows = [
        (line, row)
        for line, row in read_rows(table, encoding)
        if row[0].lower().endswith(tuple(IMAGE_ENDINGS))
    ]
    for line, row in rows:
        if len(row) < 2 or row[1].lower() not in classes:
            raise UserError(f"{table.path}, line {line}, names no class of {train.path}.")
    listed: dict[str, str] = {}
    entries += [
        Entry(TEST, classes[name.lower()], file) for name, file in _look_up(table, rows, images, listed)
    ]
    unlisted = [file.name for file in images_in(images) if file.path not in listed]
    if unlisted:
        raise UserError(f"{table.path} gives no class for {some(unlisted)}.")
    return labelled_files(entries)
