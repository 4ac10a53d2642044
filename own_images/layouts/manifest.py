"""The manifest: a table of file, label, split, and perhaps domain and group, which is read with no guessing.

This is its version 1. A later version will have a column manifest_format.
"""

import csv
import io
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...config.own_images import OFF
from ...datasets.reading.file_tree import File, Folder, clean_name, disk_file
from ...datasets.reading.layouts.source import TEST, TRAIN, Entry
from ...datasets.reading.tables import split_rows, text_of
from ...utils.errors import UserError, some
from ...utils.system.files import atomic_write
from ..settings import Reading
from .evidence import require_one_spelling
from .guessed import GuessedContents
from .splits import HELD_OUT, contents_of, is_among, role_of

COLUMNS = ("file", "label", "split")
WAY_OUT = (
    "A manifest settles any layout: start one with `inspect PATH --save FILE`, edit it, and add"
    " --labels FILE."
)
_LIKE_A_FORMULA = r"'*[=+@\t\r-]"


def rows_of(contents: GuessedContents, root: str) -> list[dict[str, str]]:
    """Data without a test split gets none here, so that a run goes on splitting it."""
    manifest = contents.manifest
    has_tests = any(entry.split == TEST for entry in manifest)
    further = [name for name in ("domain", "group") if any(getattr(entry, name) for entry in manifest)]
    return [
        {
            "file": relative(entry.file, root),
            "label": entry.label,
            "split": entry.split if has_tests else contents.only_split,
            **{name: getattr(entry, name) for name in further},
        }
        for entry in manifest
    ]


def write(path: Path, rows: Sequence[dict[str, str]]) -> None:
    """A spreadsheet would run text that starts like a formula, and guess the encoding without a mark."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(rows[0])
    for file, *cells in sorted([*row.values()] for row in rows):
        name = clean_name(file) if re.match(r"[\w./]", file) else f"./{clean_name(file)}"
        table.writerow([name, *("'" + cell if re.match(_LIKE_A_FORMULA, cell) else cell for cell in cells)])
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode("utf-8-sig"))


def relative(file: File, root: str) -> str:
    is_inside = file.path.startswith(root.rstrip("/\\") + os.sep)
    return (file.path[len(root) :].lstrip("/\\") if is_inside else os.path.relpath(file.path, root)).replace(
        os.sep, "/"
    )


def read(manifest: Path, root: Folder, reading: Reading) -> GuessedContents | None:
    """None for a table of another form. Paths start at `root`, or else all at the manifest's folder."""
    source = disk_file(manifest)
    rows = (
        split_rows(text_of(source, reading.encoding), source)
        if source.ending in (".csv", ".tsv", ".txt")
        else []
    )
    header = [cell.casefold() for cell in rows[0][1]] if rows else []
    if "manifest_format" in header:
        raise UserError(f"{manifest} is a manifest of a later release. Upgrade dualhsic.")
    group_column = (reading.group_column or "group").casefold()
    names_other_columns = reading.label_column or reading.split_column or group_column not in ("group", *OFF)
    if sorted(set(header) - {"", "domain", "group"}) != sorted(COLUMNS) or names_other_columns:
        return None
    records = [
        (line, _record(header, row, f"{manifest}, line {line}"))
        for line, row in rows[1:]
        if row != rows[0][1]
    ]
    inside = {clean_name(relative(file, root.path)): file for file in root.walk()}
    names = [re.sub(r"^\./", "", record["file"]) for _, record in records]
    files = [
        inside.get(name) or inside.get(name.replace("\\", "/")) or _on_disk(Path(root.path), name)
        for name in names
    ]
    if not any(files):
        files = [_on_disk(manifest.parent, name) for name in names]
    if 2 * sum(map(bool, files)) <= len(files):  # such as bare names, which the reader of tables looks for
        return None
    entries: dict[str, Entry] = {}
    for (line, record), name, file in zip(records, names, files, strict=True):
        file = file or disk_file(Path(root.path, name))
        entry = Entry(
            record["split"], record["label"], file, record.get("domain", ""), record.get(group_column, "")
        )
        if entries.setdefault(file.path, entry)[:2] != entry[:2]:
            raise UserError(
                f"{manifest}, line {line}, lists {name} again, otherwise. Delete one of the rows."
            )
    splits, asked = {entry.split for entry in entries.values()}, (*reading.train_split, *reading.test_split)
    # Beside rows that say train, an empty split is an oversight.
    usual = ("unused",) if TRAIN in map(role_of, splits) else ("unused", "")
    if (
        len(splits) > 1
        and not asked
        and (strange := [s for s in splits if not role_of(s) and s not in usual])
    ):
        raise UserError(
            f"{manifest} has the splits {some(map(repr, sorted(strange)))}. Write train, test or unused,"
            " or name yours with --train_split and --test_split."
        )
    used = [e for e in entries.values() if e.split != "unused" or is_among("unused", asked)]
    # Single letters may well differ in their case alone.
    require_one_spelling((entry.label for entry in used if len(entry.label) > 1), str(manifest))
    contents = contents_of(used, f"the manifest {manifest.name}", reading, str(manifest), [])
    roles = {TEST if role_of(entry.split) in HELD_OUT else role_of(entry.split) for entry in used}
    return replace(contents, only_split=str(*roles)) if roles in ({TRAIN}, {TEST}) and not asked else contents


def _record(header: Sequence[str], row: Sequence[str], place: str) -> dict[str, str]:
    cells = dict.fromkeys(header, "") | dict(zip(header, row, strict=False))
    stray = [cell for n, cell in enumerate(row) if cell and not any(header[n : n + 1])]
    if stray:
        raise UserError(
            f"{place}, has the cell {stray[0]!r} beyond its header. Quote a label that has a comma."
        )
    if cells["split"].lower() in (TRAIN, TEST, "unused"):
        cells["split"] = cells["split"].lower()
    for column in ("file", "label"):
        if not cells[column] and cells["split"] != "unused":
            raise UserError(f"{place}, has no {column}. Fill it in, or give it the split unused.")
    cells["label"] = " ".join(cells["label"].replace("\u200b", "").split())
    return {key: cell[1:] if re.match(f"'{_LIKE_A_FORMULA}", cell) else cell for key, cell in cells.items()}


def _on_disk(folder: Path, name: str) -> File | None:
    path = os.path.normpath(folder / name.replace("\\", "/"))
    return disk_file(Path(path)) if os.path.isfile(path) else None  # noqa: PTH113  Path's raises on long names
