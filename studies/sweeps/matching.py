"""Finding the stored run that stands in for a planned one, whoever trains it."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from ...training.building.identity import CODE, Difference, format_differences
from ...utils.system.console import warn
from .job import short_hash


class Match(NamedTuple):
    directory: Path
    has_edits: bool
    """Whether it counts only because the user has accepted the changes to its code."""


class Matcher:
    """Each reason for rejecting a stored run is logged once, with the first run that it concerns."""

    def __init__(self, accepts_code_changes: bool) -> None:
        self.accepts_code_changes = accepts_code_changes
        self._logged_reasons: set[str] = set()

    def find_match(self, candidates: Iterable[tuple[Path, list[Difference]]]) -> Match | None:
        """`candidates` are the stored runs with the planned run's settings, and how each differs from it."""
        rejected = {}
        for directory, differences in candidates:
            if not differences:
                return Match(directory, has_edits=False)
            rejected[directory] = differences
        edited = [
            path for path, differences in rejected.items() if {own.component for own in differences} == {CODE}
        ]
        if edited and self.accepts_code_changes:
            return Match(max(edited, key=lambda path: path.stat().st_mtime_ns), has_edits=True)
        for directory, differences in rejected.items():
            reason = format_differences(differences)
            if reason not in self._logged_reasons:
                self._logged_reasons.add(reason)
                advice = " If the edit changes no result, add --accept_code_changes." * (directory in edited)
                warn(f"{directory.name} and runs like it do not count: it has {reason}.{advice}")
        return None


def find_free_directory(stem: Path, distinction: object, is_taken: Callable[[Path], bool]) -> Path:
    """Name a new run after its settings. A name proves nothing: it may hold a run of another identity."""
    hashes = (short_hash([distinction, attempt] if attempt else distinction) for attempt in itertools.count())
    return next(itertools.filterfalse(is_taken, (stem.with_name(stem.name + own) for own in hashes)))
