"""Mammoth's logs: logs.pyd has a printed dict a run, and mean_accs.csv a row. Neither is ever evaluated."""

import contextlib
import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...config.mammoth_bookkeeping import BOOKKEEPING
from ...config.setting import BUDGET, PROBLEM, show
from ...training.building.composition import compose
from ...training.building.registry import Method, method_of
from ...training.storage import mammoth_run, run_files
from ...utils.errors import UserError
from ...utils.metrics import summarise
from ...utils.system.text import decode_text
from .record import Record

_SCENARIOS = ("class-il", "task-il", "domain-il", "general-continual")
_ACCURACY = re.compile(r"accuracy_(\d+)_task(\d+)")
_METRIC = re.compile(r"(accuracy_\d+_|accmean_)?task\d+")
_OF_THE_PROBLEM = """joint dataset_config label_perc label_perc_by_class noise_type validation_mode
custom_task_order start_from eval_future"""
_SHAPES = {
    **dict.fromkeys(_OF_THE_PROBLEM.split(), PROBLEM),
    **dict.fromkeys(("n_iters", "fitting_mode", "num_filters"), BUDGET),
}
"""What the settings shape that only Mammoth has."""
_WRAPPER = re.compile(r"(np\.|numpy\.|torch\.)?((float|int|uint|bool_?|str_)\d*|array|tensor)?\(")
_TOKEN = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|<[^<>]*(?:<[^<>]*>[^<>]*)*>|[\w.]*\(|[\w.+-]+|\S"""
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_WORDS = {"True": True, "False": False, "None": None}


def _value(token: str, rest: Iterator[str]) -> Any:
    """The value that starts with `token`. Objects become text, without their addresses."""
    if token[0] in "'\"":
        return token[1:-1].encode("latin1", "backslashreplace").decode("unicode_escape")
    if token[-1] not in _CLOSERS:
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(token)
        return _WORDS.get(token, re.sub(r" at 0x\w+", "", token))
    items = []
    for inner in iter(lambda: next(rest, ""), _CLOSERS[token[-1]]):
        if not inner:
            raise ValueError("it is cut off")
        items += [] if inner in ",:" else [_value(inner, rest)]
    if token == "{":
        return dict(zip(items[::2], items[1::2], strict=False))
    if len(token) == 1:
        return items
    return items[0] if items and _WRAPPER.fullmatch(token) else f"{token}{' '.join(map(str, items))})"


def parse_entry(text: str) -> dict[str, Any]:
    first, *rest = _TOKEN.findall(text)
    tokens = iter(rest)
    entry = _value(first, tokens)
    if not isinstance(entry, dict) or next(tokens, ""):
        raise ValueError("it is not one dict")
    return entry


def _entries(path: Path) -> Iterator[tuple[int, str]]:
    """numpy breaks long arrays over lines that start with a space."""
    lines = decode_text(path.read_bytes(), str(path)).splitlines()
    starts = [
        n for n, line in enumerate(lines) if line.strip() and (line[0] != " " or line.strip()[0] == "{")
    ]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
        yield start + 1, "\n".join(lines[start:stop])


def _metrics(entry: Mapping[str, Any]) -> dict[str, Any]:
    """From the matrix, since Mammoth's own forgetting is not the paper's."""
    rows: dict[int, dict[int, float]] = {}
    for name, value in entry.items():
        found = _ACCURACY.fullmatch(str(name))
        if found:
            rows.setdefault(int(found[2]), {})[int(found[1])] = float(value)
    matrix = [[value for _, value in sorted(row.items())] for _, row in sorted(rows.items())]
    if not matrix or not all(math.isfinite(value) for row in matrix for value in row):
        raise ValueError("it has no accuracies")
    if len(matrix) == 1 or any(len(row) <= task for task, row in enumerate(matrix)):
        return summarise(matrix[-1:])
    return summarise([row[: task + 1] for task, row in enumerate(matrix)])


def _settings(entry: Mapping[str, Any], place: "_Place") -> dict[str, str]:
    settings = {
        str(k): show(v)
        for k, v in entry.items()
        if k != "seed" and k not in BOOKKEEPING and not _METRIC.fullmatch(str(k))
    }
    if entry.get("hsic_own_passes") in (None, ""):  # a log may lack the flag, which means the same
        settings.pop("hsic_own_passes", None)
    settings = {"model": place.model, "dataset": place.dataset} | settings | {"data": "Mammoth"}
    if not settings["model"] or not settings["dataset"]:
        raise ValueError("neither it nor its folders name a model and a dataset")
    if place.rest:  # CLS-ER has a further folder for each network that it evaluates
        settings["network"] = place.rest.removeprefix(str(entry.get("experiment_id", ""))).strip("_") or "net"
    return settings | {"model": settings["model"].replace("-", "_")}


class _Place(NamedTuple):
    """Mammoth writes to <scenario>/<dataset>/<model>/. All is empty for a log that lies elsewhere."""

    above: Path = Path()
    scenario: str = ""
    dataset: str = ""
    model: str = ""
    rest: str = ""

    @classmethod
    def of(cls, path: Path) -> "_Place":
        parts = path.resolve().parent.parts
        for start in (len(parts) - 3, len(parts) - 4):
            if start > 0 and parts[start] in _SCENARIOS:
                return cls(Path(*parts[:start]), *parts[start:])
        return cls()

    def log(self, scenario: str, name: str) -> Path:
        return self.above / scenario / self.dataset / self.model / self.rest / name


def _rows(path: Path) -> Iterator[tuple[int, str]]:
    """Each line of a mean_accs.csv, under its header."""
    header, *lines = decode_text(path.read_bytes(), str(path)).splitlines() or [""]
    return ((number, f"{header}\n{line}") for number, line in enumerate(lines, 2) if line.strip())


def _parse_row(text: str) -> dict[str, Any]:
    rows = csv.reader(text.splitlines(), delimiter=";" if text.startswith("task1;") else ",")
    names, values = ([cell.strip() for cell in row] for row in rows)
    if len(names) != len(values):
        raise ValueError("it has other columns than the file's first line")
    return {name: _WORDS.get(value, value or None) for name, value in zip(names, values, strict=True)}


def _means(entry: Mapping[str, Any]) -> dict[str, Any]:
    """The oldest generation keeps no matrix, but only the mean accuracy after each task."""
    n_tasks = sum(bool(re.fullmatch(r"task\d+", name)) for name in entry)
    curve = [float(entry[f"task{number}"]) for number in range(1, n_tasks + 1)]
    if not curve or not all(map(math.isfinite, curve)):
        raise ValueError("it has no accuracies")
    transfer = float(entry.get("backward_transfer") or "nan")
    return {
        "accuracy": curve[-1],
        "backward_transfer": transfer if math.isfinite(transfer) else None,
        "matrix": [],
        "curve": curve,
    }


def _read(path: Path, notes: list[str]) -> Iterator[tuple[str, dict[str, str], Any, dict[str, Any], Any]]:
    """Each run's place, settings, seed and metrics, and what identifies it in the Task-IL log."""
    split, parse, figures = (
        (_rows, _parse_row, _means) if path.suffix == ".csv" else (_entries, parse_entry, _metrics)
    )
    try:
        entries = list(split(path))
    except (OSError, UserError) as error:
        notes.append(f"Left out: {error}")
        return
    for line, text in entries:
        try:
            entry = parse(text)
            settings = _settings(entry, _Place.of(path))
            seed = None if entry.get("seed") is None else int(entry["seed"])
            identity = (entry.get("conf_jobnum"), seed, repr(sorted(settings.items())))
            yield f"{path}, line {line}", settings, seed, figures(entry), identity
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError, csv.Error) as error:
            notes.append(f"Left out: {path}, line {line}, is not a Mammoth result ({error}).")


def _method(model: str) -> Method:
    """Mammoth's names for the methods and add-ons that we have too are ours. Any model can have a twin."""
    with contextlib.suppress(UserError):
        return method_of(compose(model).cls)
    if not model.endswith("_dualhsic"):
        return Method(model)
    base = _method(model.removesuffix("_dualhsic"))
    return Method(base.base, tuple(sorted((*base.addons, "dualhsic"))))


def _add_sweep_description(record: Record, path: Path) -> Record:
    """The run's identity, and the flags that its generation does not log, such as --validation in 2020."""
    directory = next(
        (own.parent for own in path.resolve().parents if own.name == run_files.MAMMOTH_FINISHED), None
    )
    if directory is None or not (directory / run_files.MAMMOTH_DESCRIPTION).exists():
        return record
    description = mammoth_run.read_description(directory)
    identity = mammoth_run.get_identity(description)
    flags = {name: " ".join(words) or "1" for name, words in identity.settings.items() if name != "seed"}
    return replace(
        record,
        settings=flags | dict(record.settings),
        identity=identity,
        current_results_version=mammoth_run.get_results_version(description["flags"]),
        accepted_edits=description.get("accepted_edits", ()),
    )


def read_logs(paths: Sequence[Path], shapes: Mapping[str, str]) -> tuple[list[Record], list[str]]:
    """Mammoth writes each run twice: under class-il and under task-il."""
    records: list[Record] = []
    notes: list[str] = []
    shapes = {**shapes, **_SHAPES}
    everything = {path.resolve() for path in paths}
    for path in paths:
        place = _Place.of(path)
        if place.scenario == "task-il":
            if place.log("class-il", path.name) not in everything:
                notes.append(f"Left out: {path} has Task-IL figures only. Name the class-il log.")
            continue
        of_task_il, task_il = place.log("task-il", path.name), {}
        if place.scenario == "class-il" and of_task_il.exists():
            task_il = {run[4]: run[3] for run in _read(of_task_il, notes)}
        for where, settings, seed, metrics, identity in _read(path, notes):
            record = Record(
                where,
                settings,
                seed,
                metrics,
                task_il.get(identity),
                method=_method(settings["model"]),
                is_domain_il=place.scenario == "domain-il",
                shapes=shapes,
            )
            try:
                records.append(_add_sweep_description(record, path))
            except UserError as error:
                notes.append(f"Left out: {error}")
    return records, notes
