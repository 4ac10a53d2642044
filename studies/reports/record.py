"""One run that has ended, whatever wrote it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any

from ...training.building.identity import RunIdentity
from ...training.building.registry import Method
from ...training.storage import run_folder

CODE_OF = "code of "
"""It begins the name of a setting that tells the versions of a user's code apart."""
ORDERS = ("class_order_seed", "custom_class_order")
_UNRECORDED = RunIdentity({}, {}, {}, 1)
"""Of a log that Mammoth wrote outside our sweeps."""


@dataclass(frozen=True)
class Record:
    path: str
    settings: Mapping[str, str]
    """Everything but the seed that can change the result, as text."""
    seed: int | None
    class_il: Mapping[str, Any]
    """The Class-IL figures, or in Domain-IL that scenario's."""
    task_il: Mapping[str, Any] | None
    result: Mapping[str, Any] = field(default_factory=dict)
    """The whole result.json; empty for a run of Mammoth."""
    method: Method | None = None
    """None if the run does not say, and its model is unknown."""
    is_domain_il: bool = False
    shapes: Mapping[str, str] = field(default_factory=dict)
    """For each setting that we know: whether it shapes the problem, the budget or the method."""
    has_diverged: bool = False
    """Such a run has no figures, and its `result` is its run.json."""
    identity: RunIdentity = _UNRECORDED
    current_results_version: int = 1
    """The version that a new run with its settings would have."""
    accepted_edits: Sequence[str] = ()
    """The files whose edits the user has declared to change no result."""

    @property
    def repeat(self) -> tuple[int | None, str]:
        """The seed and the class order, which tell a group's runs apart and pair them with another's."""
        return self.seed, " ".join(
            self.settings[name] for name in ORDERS if self.settings.get(name, "none") not in ("", "none")
        )

    def curve(self) -> dict[int, float]:
        """The mean accuracy so far, by the number of tasks learnt."""
        from_matrix = {len(row): fmean(row) for row in self.class_il["matrix"]}
        return from_matrix or dict(enumerate(self.class_il["curve"], 1))

    def circumstances(self) -> dict[str, str]:
        """What changes a result without being a setting, as far as the run recorded it."""
        device = self.result.get("device", {})
        generation = f" ({device['generation']})" if "generation" in device else ""
        found = {
            "commits": (self.result.get("git_commit") or "")[:7],
            "processors": device.get("name", "") + generation,
            "precisions": self.result.get("precision"),
        }
        if (self.result.get("git_commit") or "").endswith("-dirty"):
            found["commits"] += " with edits"
        return {name: value for name, value in found.items() if value}

    def losses(self) -> list[dict[str, Any]]:
        return list(run_folder.read_epochs(Path(self.path).parent)) if self.result else []
