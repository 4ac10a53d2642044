"""How far a run has come, and its results so far."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Position:
    """Tasks and epochs are counted from 0."""

    task: int = 0
    epoch: int = 0
    step: int = 0
    """The steps taken in this epoch."""
    task_begun: bool = False
    total_steps: int = 0
    seconds: float = 0.0
    epoch_sums: dict[str, float] = field(default_factory=dict)
    """Each loss term, summed over the steps of this epoch."""
    epoch_logs: dict[str, list[float]] = field(default_factory=dict)
    """The values that the model has logged in this epoch, by name."""
    epochs: list[dict[str, Any]] = field(default_factory=list)
    """The lines of losses.jsonl."""
    class_il: list[list[float]] = field(default_factory=list)
    task_il: list[list[float]] = field(default_factory=list)
    """These two have a row for each evaluation, with the accuracy on each task so far."""
    matrices: dict[str, dict[str, list[list[float]]]] = field(default_factory=dict)
    """The same by classifier and kind of accuracy. A stored run may lack the early rows."""
    details: dict[str, float] = field(default_factory=dict)
    """The figures of the latest evaluation that need more than its accuracies."""
    during_training: list[dict[str, Any]] = field(default_factory=list)
    """The accuracies that --eval_every measures."""

    def next_step(self) -> None:
        self.step += 1
        self.total_steps += 1

    def next_epoch(self, rate: float, n_steps: int) -> dict[str, Any]:
        """Close the epoch, and return its line of losses.jsonl."""
        record = {
            "task": self.task + 1,
            "epoch": self.epoch + 1,
            "total_steps": self.total_steps,
            "lr": rate,
            "terms": {name: total / n_steps for name, total in self.epoch_sums.items()},
        }
        self.epochs.append(record)
        self.add_to_last_epoch({name: sum(values) / len(values) for name, values in self.epoch_logs.items()})
        self.epoch_logs = {}
        self.epoch += 1
        self.step = 0
        self.epoch_sums = {}
        return record

    def add_to_last_epoch(self, logged: Mapping[str, float]) -> None:
        """JSON has no NaN and no infinity, so those become null."""
        for name, value in logged.items():
            self.epochs[-1].setdefault("logged", {})[name] = value if math.isfinite(value) else None

    def next_task(self) -> None:
        self.task += 1
        self.epoch = 0
        self.task_begun = False
