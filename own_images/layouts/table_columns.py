"""Which column of a table has the images, which the classes, and which the splits."""

import functools
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...config.own_images import OFF
from ...datasets.reading.file_tree import File
from ...datasets.reading.layouts.source import TRAIN
from ...utils.errors import UserError, WrongFlag, some
from ...utils.system.limits import MOST_CELLS, require_within
from ..settings import Reading
from .grids import SEVERAL, Rows, grids, sample
from .groups import find_groups, is_subject_column
from .guessed import TwoReadings
from .image_index import ImageIndex, has_ending
from .splits import HELD_OUT, names_only_a_split, role_of, words_of

_FILE_WORDS = re.compile(r"(image|img|file|photo|picture|path|fname|bild|datei|fichier|archivo).*")
_LABEL_WORDS = re.compile(
    r"(label|class|categor|target|species|breed|diagnos|klasse|kategorie|etiquet|clase|espece|choice|genus|sub(class|label|categor|type)).*|y|dx|tags?|type|art"
)
_SPLIT_WORDS = re.compile(r"(data|sub)?(split|set)s?|partition|usage|phase")
_YES, _NO = ("1", "true", "yes", "wahr"), ("0", "false", "no", "falsch")
_MEASURES = re.compile(
    r"width|height|size|bytes|date|time|timestamp|created|updated|id|index|md|sha|hash|url|licen[cs]e|caption"
    r"|annotator|folds?|kfold|[xywh]|[xy]m(in|ax)|bbox"
)
"""Words of columns that are no classes, unless another word says so."""


@dataclass
class Table:
    """For each row: its line, the image's name, the class and the split. The last two may be empty."""

    file: File
    rows: list[tuple[int, str, str, str]]
    label_column: str | None
    label_is_named: bool
    """Whether the header or a flag says that the column holds classes."""
    rival_columns: Sequence[str]
    """Others that may hold the classes just as well."""
    fold_columns: Sequence[str]
    options: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The values of the label's column and of its rivals."""
    header: Sequence[str] = ()
    domains: Sequence[str] = ()
    is_one_hot: bool = False
    group_column: str = ""
    groups: Sequence[str] = ()


@functools.lru_cache(maxsize=4096)
def _tidied(cell: str) -> str:
    """Without the differences that nobody sees, and with 3.0 as 3. But 3,000 and 3.000 may be thousands."""
    visible = re.sub(r"[^\S\x1f]+", " ", re.sub("[\0\u200b\ufeff]", "", cell)).strip(" ")
    if re.fullmatch(r"-?[1-9]\d{0,2}[.,]000", visible):
        return visible
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", visible)


def _says(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, words_of(name)))


def _asked(wanted: str | None, header: Sequence[str], flag: str, file: File) -> int | None:
    if wanted is None:
        return None
    names = [name.casefold() for name in header]
    if wanted.casefold() in names:
        return names.index(wanted.casefold())
    if wanted.isdecimal() and 1 <= int(wanted) <= len(header):
        return int(wanted) - 1
    raise WrongFlag(f"{flag} {wanted} is no column of {file.path}, which has {some(header, 20)}.")


def tables_in(file: File, reading: Reading, index: ImageIndex) -> Iterator[Table]:
    found = (_table(part, rows, reading, index) for part, rows in grids(file, reading.encoding, index))
    return filter(None, found)


def _table(file: File, rows: Rows, reading: Reading, index: ImageIndex) -> Table | None:
    width = max((len(row) for _, row in rows), default=0)
    require_within(width * len(rows), MOST_CELLS, "cells", file.path)
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    some_rows = [row for _, row in sample(rows)]
    found = [{row[c] for row in some_rows if index.named(row[c])} for c in range(width)]
    candidates = [
        c
        for c, names in enumerate(found)
        if (len(names) > 1 or any(map(has_ending, names))) and 3 * len(names) >= len(some_rows)
    ]
    if not candidates:
        return None
    likeliest = max(candidates, key=lambda c: (any(map(has_ending, found[c])), len(found[c])))
    start = next(
        n for n, (_, row) in enumerate(rows) if has_ending(row[likeliest]) or index.named(row[likeliest])
    )
    header = _header([row for _, row in rows[:start]], width)
    # A first row whose image is missing is no header, if its label comes again.
    if any(
        c != likeliest and header[c][:1].isalpha() and row[c] == header[c]
        for _, row in sample(rows[start:])
        if row != header
        for c in range(width)
    ):
        header, start = _header([], width), start - 1
    first = next((n + 1 for n, (_, row) in enumerate(rows[:start]) if row == header), start)
    body = [(line, row) for line, row in rows[first:] if row != header]
    columns = [[_tidied(row[c]) for _, row in body] for c in range(width)]
    # pandas writes its index under no name; cells past the header are a label that a comma has cut.
    n_named = max((c + 1 for c, name in enumerate(header) if name), default=0)
    for line, row in (item for item in body if any(item[1][n_named:])):
        raise UserError(
            f"{file.path}, line {line}, has the cell {row[n_named]!r} beyond its header. Quote it."
        )

    images = _asked(reading.file_column, header, "--file_column", file)
    if images is None:
        ranks = {c: (any(map(has_ending, found[c])), _says(_FILE_WORDS, header[c])) for c in candidates}
        images = max(candidates, key=lambda c: (*ranks[c], bool(header[c]), len(found[c])))
        for other in (c for c in candidates if ranks[c] == ranks[images] and ranks[c][0]):
            if any(index.named(row[other]) != index.named(row[images]) for _, row in sample(body)):
                raise TwoReadings(
                    f"two columns of {file.path} name images. Choose with --file_column"
                    f" {shlex.quote(header[images])} or --file_column {shlex.quote(header[other])}"
                )
    rest = [c for c in range(width) if c != images and any(columns[c])]
    split, splits = _split_column(header, columns, rest, reading, file)
    domain = next((c for c in rest if reading.domains and header[c].casefold() == "domain"), None)
    group = (
        None if reading.group_column in OFF else _asked(reading.group_column, header, "--group_column", file)
    )
    rest = [c for c in rest if c not in (split, domain, group)]
    one_hot = _one_hot(header, columns, rest, [line for line, _ in body], reading, file)
    options, is_named = (one_hot, True) if one_hot else _label_columns(header, columns, rest, reading, file)
    name, labels = next(iter(options.items()), (None, [""] * len(body)))
    named = [
        (line, row[images], label, part)
        for (line, row), label, part in zip(body, labels, splits, strict=True)
    ]
    folds = [header[c] for c in rest if header[c] != name and _may_give_a_split(header[c], columns[c])]
    rivals = [other for other, values in options.items() if not same_partition(labels, values)]
    domains = () if domain is None else columns[domain]
    table = Table(file, named, name, is_named, rivals, folds, options, header, domains, bool(one_hot))
    groups: tuple[str, Sequence[str]] | None = None if group is None else (header[group], columns[group])
    if reading.group_column is None:
        others = {c: columns[c] for c in rest if header[c] != name and not _says(_LABEL_WORDS, header[c])}
        groups = find_groups(header, others, labels)
    return table if groups is None else replace(table, group_column=groups[0], groups=groups[1])


def _may_give_a_split(name: str, values: Sequence[str]) -> bool:
    """A column of folds, or a yes-or-no column such as official_test, which only a flag makes a split."""
    is_switch = all(value.lower() in (*_YES, *_NO, "") for value in values)
    is_fold = any("fold" in word and word != "folder" for word in words_of(name))
    return is_fold or (is_switch and role_of(name) in (TRAIN, *HELD_OUT))


def _header(above: Sequence[list[str]], width: int) -> list[str]:
    """Titles have fewer cells than the header. Without a header, the columns are numbered."""
    return max(above, key=lambda row: sum(map(bool, row)), default=[str(n + 1) for n in range(width)])


def _split_column(
    header: Sequence[str], columns: Sequence[list[str]], rest: Sequence[int], reading: Reading, file: File
) -> tuple[int | None, list[str]]:
    def as_splits(c: int) -> list[str] | None:
        values, role = set(columns[c]) - {""}, role_of(header[c])
        is_trusted = c == asked
        is_switch = all(value.lower() in _YES + _NO for value in values)
        if role and is_switch and (is_trusted or names_only_a_split(header[c])):  # is_valid, but not pcr_test
            yes, no = (TRAIN, "test") if role == TRAIN else (role, TRAIN)
            return [(yes if value.lower() in _YES else no) if value else "" for value in columns[c]]
        roles = {value: role_of(value) for value in values} if len(values) < 20 else {"": None}
        are_splits = is_trusted or TRAIN in roles.values() or all(map(names_only_a_split, roles))
        # A column called dataset often names where an image came from.
        may_be_source = words_of(header[c]) == ["dataset"] and not (reading.train_split or reading.test_split)
        if not (
            c == asked
            or (_says(_SPLIT_WORDS, header[c]) and (any(roles.values()) or not may_be_source))
            or (all(roles.values()) and are_splits and not _says(_LABEL_WORDS, header[c]))
        ):
            return None
        # Train and training are one split.
        return [
            (roles.get(value) if len(words_of(value)) == 1 and not re.search(r"\d", value) else None) or value
            for value in columns[c]
        ]

    asked = _asked(reading.split_column, header, "--split_column", file)
    found = {c: splits for c in (rest if asked is None else [asked]) if (splits := as_splits(c))}
    if len({tuple(splits) for splits in found.values()}) > 1:
        raise TwoReadings(
            f"the columns {some(header[c] for c in found)} of {file.path} all give splits. Choose with "
            + " or ".join(f"--split_column {shlex.quote(header[c])}" for c in found)
        )
    return next(iter(found.items()), (None, [""] * len(columns[0])))


def same_partition(one: Sequence[str], other: Sequence[str]) -> bool:
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def _one_hot(
    header: Sequence[str],
    columns: Sequence[list[str]],
    rest: Sequence[int],
    lines: list[int],
    reading: Reading,
    file: File,
) -> dict[str, list[str]]:
    """The classes, where each has a column of zeros and ones."""
    switches = [c for c in rest if {value.lower() for value in set(columns[c])} <= {*_YES, *_NO, ""}]
    is_named_elsewhere = any(_says(_LABEL_WORDS, header[c]) for c in rest if c not in switches)
    if len(switches) < 2 or is_named_elsewhere or reading.label_column == "folders":
        return {}
    marked = [[header[c] for c in switches if columns[c][row].lower() in _YES] for row in range(len(lines))]
    if 5 * sum(len(names) == 1 for names in marked) < 4 * len(lines):
        return {}
    asked = _asked(reading.label_column, header, "--label_column", file)
    if asked is not None:
        if asked in switches and len(switches) > 2 and max(map(len, marked)) == 1:
            raise UserError(
                f"{file.path} has a column a class, which --label_column would merge. Drop the flag."
            )
        return {}
    return {some((header[c] for c in switches), 3): [SEVERAL.join(names) for names in marked]}


def _label_columns(
    header: Sequence[str], columns: Sequence[list[str]], rest: Sequence[int], reading: Reading, file: File
) -> tuple[dict[str, list[str]], bool]:
    """The columns that may hold the classes, the best first, and whether their names say so."""
    wanted = reading.label_column
    if wanted:
        is_column = wanted.casefold() in map(str.casefold, header)
        if wanted == "folders" and not is_column:
            return {}, False
        asked = [
            _asked(part, header, "--label_column", file)
            for part in ([wanted] if is_column else wanted.split("+"))
        ]
        cells = zip(*(columns[c] for c in asked if c is not None), strict=True)
        return {wanted: [" ".join(filter(None, row)) for row in cells]}, True
    named = [c for c in rest if _says(_LABEL_WORDS, header[c])]
    named = [c for c in named if header[c].lower() != "y" or "x" not in map(str.lower, header)]
    # Neither running numbers nor a constant label anything.
    others = [
        c for c in rest if 1 < len(set(columns[c])) < len(columns[c]) and not _says(_MEASURES, header[c])
    ]
    others = [c for c in others if not is_subject_column(header[c])] or others
    if any(name.casefold() in ("label", "class") and not any(columns[c]) for c, name in enumerate(header)):
        others = []  # the labels are yet to be filled in
    # Of a class's number and its name, the name.
    candidates = sorted(named or others, key=lambda c: all(v.isdecimal() for v in columns[c] if v))
    names = [name if name and header.count(name) == 1 else str(c + 1) for c, name in enumerate(header)]
    return {names[c]: columns[c] for c in candidates}, bool(named)
