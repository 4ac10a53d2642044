"""From a folder of unknown layout to what it holds."""

import itertools
import re
import shlex
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from ...config.own_images import OFF
from ...datasets.reading.decoding import IMAGE_ENDINGS
from ...datasets.reading.file_tree import File, Folder, disk_file
from ...datasets.reading.layouts.class_folders import loose_images
from ...datasets.reading.layouts.source import Contents, Entry, Source
from ...utils.errors import UserError, reraise_lack, some
from ..settings import Reading
from .evidence import passed_over, require_one_spelling
from .file_names import named_entries, pattern_advice
from .guessed import TwoReadings
from .image_index import ImageIndex
from .label_tables import TABLE_ENDINGS, image_index_of, listing
from .manifest import WAY_OUT
from .named_arrays import array_files, read_arrays
from .own_folders import NoClassFolders, branches, folder_entries, split_roots
from .splits import contents_of

_SIDECAR_ENDINGS = {".xml", ".md", ".xmp", ".aae", ".py", ".pt", *TABLE_ENDINGS}
_ARRAY_DEPTH = 3
_UNTAGGED = re.compile(r"[\W_]*(no[\W_]?(label|tag)s?|un(labell?ed|tagged))[\W_]*", re.IGNORECASE)


def own_sources(root: Folder, reading: Reading, is_known_benchmark: bool) -> list[Source]:
    """A benchmark of known size may lie among others, so each candidate is offered."""
    arrays = [file for folder in root.descendants(_ARRAY_DEPTH) for file in array_files(folder)]
    is_flat, has_few = not branches(root), len(loose_images(root)) < 10
    if arrays and not is_known_benchmark and is_flat and has_few:
        return [array_source(root.path, arrays, reading)]
    has_table = (
        reading.labels or reading.class_pattern or any(file.ending in TABLE_ENDINGS for file in root.walk())
    )
    if is_flat and not (loose_images(root) and (has_table or not (has_few or is_known_benchmark))):
        return []
    candidates = split_roots(root, reading) if is_known_benchmark else []
    return [
        Source(folder.path, _watched(folder, reading), partial(_read, folder, reading), is_interpreted=True)
        for folder in (candidates if len(candidates) > 1 else [root])
    ]


def array_source(path: str, files: Sequence[File], reading: Reading) -> Source:
    return Source(path, files, lambda: read_arrays(files, reading, []), is_interpreted=True)


def _watched(root: Folder, reading: Reading) -> list[File]:
    outside = [Path(name).expanduser() for name in (reading.labels or "").split(",") if name]
    return [*root.walk(), *(disk_file(path) for path in outside if path.is_file())]


def _read(root: Folder, reading: Reading) -> Contents:
    notes: list[str] = []
    used: set[str] = set()
    try:
        index = image_index_of(root, reading)
        found = None if reading.class_pattern else listing(root, reading, notes, index, used)
        doubts = list(itertools.islice(passed_over(root, index, used), 8))
        if doubts and not reading.labels:
            chosen = ",".join(sorted(Path(path).name for path in used)) if found else "folders"
            raise TwoReadings(
                f"{'; '.join(doubts)}. To pass over that, add --labels {shlex.quote(chosen)}. A dataset that"
                " torchvision knows is read by --dataset torchvision:NAME"
            )
        notes += [f"passed over: {doubt}." for doubt in doubts]
        layout, entries = found or _without_a_table(root, reading, index, used, notes)
        if reading.group_column not in (None, *OFF) and not any(entry.group for entry in entries):
            raise UserError(f"--group_column {reading.group_column} is no column of a table that is read")
        _note_left_out(root, entries, notes)
        if found:
            require_one_spelling((entry.label for entry in entries), some(sorted(used)))
        else:
            entries = _without_untagged(entries, notes)
        return contents_of(entries, layout, reading, root.path, notes)
    except UserError as error:
        reraise_lack(error)
        raise type(error)(f"{str(error).rstrip('.')}.\n{WAY_OUT}") from error


def _without_a_table(
    root: Folder, reading: Reading, index: ImageIndex, tables: Collection[str], notes: list[str]
) -> tuple[str, list[Entry]]:
    if reading.class_pattern:
        return "classes from the files' names", named_entries(index, reading.class_pattern)
    unlabelled = UserError(f"{some(sorted(tables))} lists the images, but has no labels. Fill them in")
    try:
        entries = folder_entries(root, reading, notes)
    except NoClassFolders as error:
        if tables:
            raise unlabelled from error
        advice = pattern_advice(index)
        if advice:
            raise UserError(f"{root.path} has no class folders. {advice}") from error
        raise
    if tables and {entry.label.lower() for entry in entries} <= {"images", "imgs", "img", "photos", "data"}:
        raise unlabelled
    return "class folders", entries


def _without_untagged(entries: Sequence[Entry], notes: list[str]) -> list[Entry]:
    """Annotation tools put the images that have no class into a folder of their own."""
    untagged = sorted(filter(_UNTAGGED.fullmatch, {entry.label for entry in entries}))
    if untagged:
        notes.append(
            f"left out, as it holds images without a class: {some(untagged)}. If it is a class, rename it."
        )
    return [entry for entry in entries if entry.label not in untagged]


def _note_left_out(root: Folder, entries: Sequence[Entry], notes: list[str]) -> None:
    used = {entry.file.path for entry in entries}
    rest = [file for file in root.walk() if file.path not in used and file.ending not in _SIDECAR_ENDINGS]
    for is_image, reason in (
        (True, "nothing gives them a class"),
        (False, "their endings are not those of images"),
    ):
        paths = [file.path for file in rest if (file.ending in IMAGE_ENDINGS) == is_image]
        if paths:
            notes.append(f"left out, as {reason}: {some(paths, 3)}.")
