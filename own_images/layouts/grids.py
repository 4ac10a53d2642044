"""Any file of labels as rows of cells: delimited text, lists with spaces, JSON, YAML and spreadsheets."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from ...datasets.reading.file_tree import File
from ...datasets.reading.tables import split_rows, text_of
from ...utils.errors import UserError, reraise_lack
from ...utils.system.installed import require_libraries
from ...utils.system.limits import (
    MOST_BYTES,
    MOST_CELLS,
    MOST_DEPTH,
    require_plain_yaml,
    require_within,
    yaml_loader,
)
from .image_index import ImageIndex, has_ending
from .splits import role_of

Rows = list[tuple[int, list[str]]]
STRUCTURED = (".json", ".jsonl", ".ndjson", ".yaml", ".yml")
SEVERAL = "\x1f"
"""Between the values of a cell that has several."""
_SAMPLE_ROWS = 200
_NUMBER = re.compile(r"-?\d+(\.\d*)?")


def sample(rows: Sequence[Any]) -> Sequence[Any]:
    return rows[:: max(1, len(rows) // _SAMPLE_ROWS)]


def grids(file: File, encoding: str | None, index: ImageIndex) -> Iterator[tuple[File, Rows]]:
    """One grid, or for a spreadsheet one a sheet."""
    if file.ending == ".xlsx":
        yield from _sheets(file)
        return
    text = text_of(file, encoding)
    if file.ending in STRUCTURED:
        records = _records(_parsed(text, file), index, file.path, 0)
        header = list({key: None for record in records for key in record})
        yield (
            file,
            list(enumerate([header, *([record.get(key, "") for key in header] for record in records)])),
        )
        return
    rows = split_rows(text, file)
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip() and line[:2] != "# "]
    delimited = [row for _, row in sample(rows) if any(map(index.named, row))]
    n_spaced = sum(bool(_around_image(line, index, must_exist=True)) for _, line in sample(lines))
    has_columns = any(sum(map(bool, row)) > 1 for row in delimited)
    is_spaced = n_spaced > 2 * len(delimited) if has_columns else n_spaced >= max(1, len(delimited) - 2)
    yield file, _spaced(lines, index) if is_spaced else rows


def _around_image(
    line: str, index: ImageIndex, must_exist: bool = False
) -> tuple[list[str], str, list[str]] | None:
    """The words before a line's image, its name, which may have spaces too, and the words after."""
    spans = [match.span() for match in re.finditer(r'"[^"]*"|\S+', line)][:64]
    words = [line[start:stop].strip('"') for start, stop in spans]
    ends = [n for n, word in enumerate(words) if has_ending(word)][:3]
    best: tuple[Any, ...] = ()
    for first, last in ((a, b) for b in ends or range(min(8, len(words))) for a in range(b + 1)):
        name = line[spans[first][0] : spans[last][1]].strip('"')
        depth, is_path = index.match(name)[1] or bool(index.named(name)), "/" in name or "\\" in name
        # Words before a path that match no folder may be its label. Without a slash, the whole name counts.
        rank = (depth, is_path, not name.isdecimal(), first if is_path and depth else -first, last)
        best = max(best, (rank, words[:first], name, words[last + 1 :]))
    return best[1:] if best and (best[0][0] or (ends and not must_exist)) else None


def _spaced(lines: Sequence[tuple[int, str]], index: ImageIndex) -> Rows:
    found = [(n, line.split(), _around_image(line, index)) for n, line in lines]
    start = next(place for place, (_, _, parts) in enumerate(found) if parts)
    body = [(n, parts or ([], words[0], words[1:])) for n, words, parts in found[start:]]
    header = [(n, words) for n, words, _ in found[:start][-1:]]
    whole = [(n, [*before, name, *after]) for n, (before, name, after) in body]
    if header and all(len(row) == len(header[0][1]) for _, row in whole):
        return header + whole
    before, after = _fields([parts[0] for _, parts in body]), _fields([parts[2] for _, parts in body])
    rows = [
        (n, [*left, parts[1], *right]) for (n, parts), left, right in zip(body, before, after, strict=True)
    ]
    return [row for row in header if len(row[1]) == len(rows[0][1])] + rows


def _fields(rows: list[list[str]]) -> list[list[str]]:
    """Words are one label, except a number or a split that stands at the same end of every row."""
    for end in (0, -1):
        words = [row[end] for row in rows if len(row) > 1]
        are_splits = 5 * sum(bool(role_of(word)) for word in words) > 4 * len(rows)
        if len(words) == len(rows) and (are_splits or all(map(_NUMBER.fullmatch, words))):
            rest = _fields([row[1:] if end == 0 else row[:-1] for row in rows])
            return [
                [row[0], *own] if end == 0 else [*own, row[-1]] for row, own in zip(rows, rest, strict=True)
            ]
    return [[" ".join(row)] for row in rows] if any(rows) else rows


def _sheets(file: File) -> Iterator[tuple[File, Rows]]:
    require_libraries(f"reading {file.path}", "openpyxl")
    import openpyxl

    content = file.head(MOST_BYTES + 1)
    require_within(len(content), MOST_BYTES, "bytes", file.path)
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        require_within(unpacked, MOST_BYTES, "bytes when unpacked", file.path)
        sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        n_cells = 0
        for sheet in sheets:
            sheet.reset_dimensions()
            rows = []
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                n_cells = n_cells + len(row) + 1
                require_within(n_cells, MOST_CELLS, "cells", file.path)
                cells = [_cell(value) for value in row]
                if any(cells):
                    rows.append((line, cells))
            own = f" [{sheet.title}]" if len(sheets) > 1 else ""
            yield replace(file, name=file.name + own, path=file.path + own), rows
    except UserError:
        raise
    except Exception as error:  # a damaged workbook can raise almost anything
        reraise_lack(error)
        raise UserError(f"cannot read the spreadsheet {file.path}: {error}. Save it as CSV.") from error


def _parsed(text: str, file: File) -> Any:
    import yaml

    try:
        if file.ending in (".yaml", ".yml"):
            require_plain_yaml(text, file.path)
            # Every value stays text, so that a class called no or 010 keeps its name.
            documents = list(yaml.load_all(text, yaml_loader()))
            return documents[0] if len(documents) == 1 else documents
        values, decoder, gap = [], json.JSONDecoder(parse_float=str), re.compile(r"\s*")
        place = len(text) - len(text.lstrip())
        while place < len(text):  # JSON Lines too, under either ending
            value, place = decoder.raw_decode(text, place)
            values.append(value)
            place = gap.match(text, place).end()  # type: ignore[union-attr]
        return values[0] if len(values) == 1 else values
    except RecursionError:
        require_within(MOST_DEPTH + 1, MOST_DEPTH, "levels of nesting", file.path)
    except (json.JSONDecodeError, yaml.YAMLError) as error:
        raise UserError(f"cannot read {file.path}: {' '.join(str(error).split())}.") from error


def _cell(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _flat(value: Any, key: str, path: str, depth: int) -> dict[str, str]:
    """A record's cells, with the keys of nested values joined by dots."""
    require_within(depth, MOST_DEPTH, "levels of nesting", path)
    if not isinstance(value, dict | list):
        return {key: _cell(value)}
    cells: dict[str, list[str]] = {}
    for name, inner in value.items() if isinstance(value, dict) else (("", item) for item in value):
        for column, cell in _flat(inner, f"{key}.{name}".strip("."), path, depth + 1).items():
            cells.setdefault(column, []).append(cell)
    return {column: SEVERAL.join(dict.fromkeys(own)) for column, own in cells.items()}


def _records(node: Any, index: ImageIndex, path: str, depth: int) -> list[dict[str, str]]:
    """The rows of a list of records, of parallel lists, or of a mapping from images, classes or splits."""

    def names_images(items: Any) -> bool:
        some = sample(items) if isinstance(items, list) else ()
        return 2 * sum(isinstance(item, str) and bool(index.named(item)) for item in some) > len(some)

    require_within(depth, MOST_DEPTH, "levels of nesting", path)
    if isinstance(node, list):
        items = (
            {str(n): v for n, v in enumerate(item, 1)} if isinstance(item, list) else item for item in node
        )
        return [_flat(item, "" if isinstance(item, dict) else "file", path, depth) for item in items]
    if not isinstance(node, dict):
        return []
    if names_images(list(node)) and not any(map(names_images, node.values())):
        own = ({"file": name, **(v if isinstance(v, dict) else {"value": v})} for name, v in node.items())
        return _records(list(own), index, path, depth + 1)
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    naming = [key for key, value in lists.items() if names_images(value)]
    # Beside names, a list of numbers is one of labels, also where there is a 0.png.
    naming = [key for key in naming if not all(str(item).isdecimal() for item in lists[key])] or naming
    parallel = {key: v for key, v in lists.items() if naming and len(v) == len(lists[naming[0]])}
    if naming and parallel.keys() - set(naming) and not any(role_of(key) for key in naming[1:]):
        if len(naming) > 1 and len(parallel) < len(lists):
            return []
        rows = zip(*parallel.values(), strict=True)
        return _records([dict(zip(parallel, row, strict=True)) for row in rows], index, path, depth + 1)
    parts = {key: _records(value, index, path, depth + 1) for key, value in node.items()}
    used = {
        key: own for key, own in parts.items() if any(any(map(index.named, r.values())) for r in sample(own))
    }
    n_rows = sum(map(len, used.values()))
    # As in COCO's files, another list of records may hold the labels.
    if any(
        2 * len(own) >= n_rows and len(own[0]) > 1 for key, own in parts.items() if own and key not in used
    ):
        return []
    column = "split" if all(map(role_of, used)) else f"key{depth or ''}"
    return [record | {column: key} for key, own in used.items() for record in own]
