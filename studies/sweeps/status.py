"""How far the runs below a folder have come, and how long the rest will take."""

import contextlib
import json
import os
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from statistics import fmean

from ...training.storage import run_files
from ...training.storage.run_state import JOB, State, States, read_note, seconds_of
from ...utils.errors import UserError
from ...utils.system.console import duration

TUNING = "planned.json"
"""It says how many runs `tune` will make in all. Their folders appear only round by round."""

_NAMES = ("finished", "running", "waiting", "stopped", "failed")
_OF_A_RUN = {JOB, run_files.DESCRIPTION, run_files.RESULT, run_files.LOG}
_TIME_LEFT = re.compile(r"([\d.]+) (s|min|h|days) left")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "days": 86400}
_MOST_NAMED = 10


def status_lines(place: Path) -> Iterator[str]:
    if not place.is_dir():
        raise UserError(f"{place} is no folder. Name the --out of a sweep or of tune.")
    lookup = States()
    states = {folder: lookup.of(folder) for folder in _run_folders(place)}
    if not states:
        raise UserError(f"there is no run in {place}.")
    counts, n_unchosen = Counter(state.name for state in states.values()), _n_unchosen(place, len(states))
    yield f"{len(states)} runs in {place}: {', '.join(f'{counts[name]} {name}' for name in _NAMES)}."
    if n_unchosen:
        yield f"The search has yet to choose {n_unchosen} more."
    if counts["running"] or counts["waiting"]:
        yield _time_left(states, n_unchosen, counts["running"])
    for name in _NAMES[1:]:
        own = [folder for folder, state in states.items() if state.name == name]
        shown = own if name in ("running", "failed") else own[:_MOST_NAMED]
        for folder in shown:
            remark = _progress(folder) if name == "running" else states[folder].cause
            yield f"{name:<9}{folder.relative_to(place)}" + (f": {remark}" if remark else "")
        if len(own) > len(shown):
            yield f"{name:<9}and {len(own) - len(shown)} more"
    if counts["stopped"] or counts["failed"]:
        yield "Repeat the command that started them to go on with the stopped and the failed runs."


class Durations:
    """How long a run takes: as long as the finished ones of its kind, or else as all finished ones."""

    def __init__(self, folders: Iterable[Path]) -> None:
        by_kind = defaultdict(list)
        for folder in filter(run_files.is_finished, folders):
            seconds = seconds_of(folder)
            if seconds:
                by_kind[_kind(folder)].append(seconds)
        self._by_kind = {kind: fmean(own) for kind, own in by_kind.items()}
        everything = [seconds for own in by_kind.values() for seconds in own]
        self.n_finished, self._overall = len(everything), fmean(everything) if everything else None

    def of(self, folder: Path) -> float | None:
        return self._by_kind.get(_kind(folder), self._overall)


def _kind(folder: Path) -> tuple[Path, str]:
    """A sweep names a folder after the dataset, the model, the buffer and the seed."""
    return folder.parent, folder.name.rpartition("_seed")[0]


def _run_folders(place: Path) -> Iterator[Path]:
    for folder, inner, files in os.walk(place):
        inner.sort()
        if _OF_A_RUN.intersection(files):
            inner.clear()
            yield Path(folder)


def _n_unchosen(place: Path, n_runs: int) -> int:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return max(0, json.loads((place / TUNING).read_bytes())["n_runs"] - n_runs)
    return 0


def _progress(folder: Path) -> str:
    """Where the run itself last said that it stood."""
    for line in reversed(run_files.last_lines(folder)):
        found = _TIME_LEFT.search(line)
        if found:
            return line[: found.end()]
    return ""


def _time_left(states: Mapping[Path, State], n_unchosen: int, n_running: int) -> str:
    durations, left, whole = Durations(states), [], []
    for folder in (folder for folder, state in states.items() if state.name == "running"):
        spent = time.time() - read_note(folder).get("started", time.time())
        said, usual = _TIME_LEFT.search(_progress(folder)), durations.of(folder)
        if said or usual:
            left.append(float(said[1]) * _SECONDS[said[2]] if said else max(0, (usual or 0) - spent))
            whole.append(usual or spent + left[-1])
    waiting = [folder for folder, state in states.items() if state.name == "waiting"]
    if not (whole or durations.n_finished):
        return "The time left is unknown until a run has finished, or has estimated its own."
    left += [durations.of(folder) or fmean(whole) for folder in (*waiting, *[Path()] * n_unchosen)]
    n_at_once = max(1, n_running, *(read_note(folder).get("n_at_once") or 1 for folder in waiting[:1]))
    source = f"the {durations.n_finished} finished runs" if durations.n_finished else "the running ones"
    seconds = max(sum(left) / n_at_once, *left, 0)
    return f"About {duration(seconds)} left, going by {source}, with {n_at_once} at a time."
