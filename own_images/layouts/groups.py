"""Finding the columns that say which subject an image shows."""

import re
from collections.abc import Mapping, Sequence

from .splits import words_of

_SUFFIX = r"( ?(id|uid|no|nr|number|name|code))?"
_PERSON = re.compile(
    rf"(subject|patient|person|participant|individual|identity|donor|animal|proband|paciente|sujet){_SUFFIX}"
)
_SAMPLE = re.compile(rf"(specimen|lesion|case){_SUFFIX}")
_ANY_ID = re.compile(r"(?!.*(licen[cs]e|annotat|camera|site|fold|batch)).+ u?id")
_OCCASION = re.compile(rf"(group|study|slide|scan|video|clip|sequence|session|recording){_SUFFIX}")
_FEWEST_UNNAMED_SUBJECTS = 10


def is_subject_column(name: str) -> bool:
    return any(pattern.fullmatch(" ".join(words_of(name))) for pattern in (_PERSON, _SAMPLE, _OCCASION))


def normalise_group(name: str) -> str:
    return name.strip().casefold()


def find_groups(
    header: Sequence[str], columns: Mapping[int, Sequence[str]], labels: Sequence[str]
) -> tuple[str, Sequence[str]] | None:
    """Return the names of the columns that give the groups, and each row's group.

    The subjects are in the columns of the best rank. A coarser column is used if it parts none of them.
    """
    values = {column: list(map(normalise_group, own)) for column, own in columns.items()}
    ranks = {column: _get_rank(header[column], own, labels) for column, own in values.items()}
    candidates = {column: rank for column, rank in ranks.items() if rank is not None}
    if not candidates:
        return None
    subject_columns = [column for column, rank in candidates.items() if rank == min(candidates.values())]
    coarsest = min(candidates, key=lambda column: len(set(values[column]) - {""}))
    if all(_is_nested(values[column], values[coarsest]) for column in subject_columns):
        return header[coarsest], columns[coarsest]
    if len(subject_columns) == 1:
        return header[subject_columns[0]], columns[subject_columns[0]]
    merged = _merge_columns({header[column]: values[column] for column in subject_columns})
    return " and ".join(header[column] for column in subject_columns), merged


def _get_rank(name: str, values: Sequence[str], labels: Sequence[str]) -> int | None:
    """The lower, the more surely the column identifies subjects. A session's number may recur among them."""
    filled = [(value, label) for value, label in zip(values, labels, strict=True) if value]
    value_count = len({value for value, _ in filled})
    # If each class has one value, the column names the classes, or families of them.
    if value_count == len(filled) or len(set(filled)) == len({label for _, label in filled}):
        return None
    normalised_name = " ".join(words_of(name))
    for rank, pattern in ((0, _PERSON), (1, _SAMPLE), (3, _OCCASION)):
        if pattern.fullmatch(normalised_name):
            return rank
    return 2 if _ANY_ID.fullmatch(normalised_name) and value_count >= _FEWEST_UNNAMED_SUBJECTS else None


def _is_nested(inner: Sequence[str], outer: Sequence[str]) -> bool:
    """Whether all rows that share a value of `inner` also share one of `outer`."""
    first_outer: dict[str, str] = {}
    return all(
        own and first_outer.setdefault(value, own) == own
        for value, own in zip(inner, outer, strict=True)
        if value
    )


def _merge_columns(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Rows that share a value in any of the columns get one group, by union-find."""
    parents: dict[str, str] = {}

    def find_root(key: str) -> str:
        while parents.setdefault(key, key) != key:
            parents[key] = parents[parents[key]]
            key = parents[key]
        return key

    rows = [
        [f"{name} {value}" for name, value in zip(columns, row, strict=True) if value]
        for row in zip(*columns.values(), strict=True)
    ]
    for keys in rows:
        roots = sorted(map(find_root, keys))
        parents.update(dict.fromkeys(roots, roots[0]) if roots else {})
    return [find_root(keys[0]) if keys else "" for keys in rows]
