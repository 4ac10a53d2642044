"""The one decision on whether two runs are the same. Sweeps, searches, resuming and reports all use it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...config import history
from ...config.setting import show
from ...utils.errors import some
from ...utils.source_code import CodeDigests, find_changed_files

SETTINGS, DATA, CODE, RESULTS_VERSION = "settings", "data", "code", "results version"


class Difference(NamedTuple):
    component: str
    """One of the four constants above."""
    description: str


@dataclass(frozen=True)
class RunIdentity:
    """Two runs share a row, and one stands in for the other, only if all four components agree."""

    settings: Mapping[str, Any]
    """The value of each setting that can change the result."""
    data: Mapping[str, str | None]
    """A digest of each input, such as the images and the initial weights. One that was not read is absent."""
    code: CodeDigests
    """Of the user's files that the run imported."""
    results_version: int
    departures: Mapping[str, str] = field(default_factory=dict)
    """Why a stored run's `results_version` is below today's."""

    @classmethod
    def from_description(
        cls, description: Mapping[str, Any], settings: history.Declarations
    ) -> "RunIdentity":
        """`description` is the content of run.json, and `settings` declares the settings to compare."""
        data = {
            "fingerprint": description["data"]["fingerprint"],
            "initial weights": description["initial_weights"],
        }
        values = history.identity(description["config"], settings)
        return cls(
            values, data, description["code"], description["results_version"], description["departures"]
        )

    @property
    def version_label(self) -> str:
        reasons = "; ".join(
            f"{name.replace('_', ' ')} {how}" for name, how in sorted(self.departures.items())
        )
        return f"{self.results_version} ({reasons})" if reasons else str(self.results_version)

    def find_differences(self, current: "RunIdentity") -> list[Difference]:
        """How `current` differs from this stored run. The list is empty if they are the same run."""
        differences = [
            Difference(SETTINGS, text) for text in history.describe_changes(self.settings, current.settings)
        ]
        differences += [
            Difference(DATA, f"{name} was {show(self.data[name])}, and is now {show(current.data[name])}")
            for name in find_changed_data(self.data, current.data)
        ]
        changed_files = find_changed_files(self.code, current.code)
        if changed_files:
            differences.append(Difference(CODE, f"{some(changed_files)} has been edited"))
        if self.version_label != current.version_label:
            differences.append(
                Difference(
                    RESULTS_VERSION, f"it was {self.version_label}, and is now {current.version_label}"
                )
            )
        return differences


def find_changed_data(first: Mapping[str, str | None], second: Mapping[str, str | None]) -> list[str]:
    return [name for name, digest in first.items() if second.get(name, digest) != digest]


def format_differences(differences: Sequence[Difference]) -> str:
    """As in "other code (mine.py has been edited)"."""
    by_component: dict[str, list[str]] = {}
    for component, description in differences:
        by_component.setdefault(component, []).append(description)
    return " and ".join(
        f"{'another' if component == RESULTS_VERSION else 'other'} {component} ({'; '.join(texts[:3])})"
        for component, texts in by_component.items()
    )


def accept_code(description: Mapping[str, Any], code: CodeDigests) -> dict[str, Any]:
    """Return the description of a run whose user has declared that `code` gives the same results."""
    accepted = {*description.get("accepted_edits", ()), *find_changed_files(description["code"], code)}
    return {**description, "code": dict(code), "accepted_edits": sorted(accepted)}
