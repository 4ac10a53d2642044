"""An equal share for each class, drawn at random. In Domain-IL, first an equal share for each domain."""

from typing import Any

import numpy as np

from ...datasets.utils.tasks import ImageSet
from ..utils.balancing import balanced_choice, choice_by_domain
from .base import BufferPolicy


class Balanced(BufferPolicy):
    NAME = "balanced"

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._domains = np.zeros(model.buffer.capacity if model.problem.domains else 0, np.int64)

    def choose(self, model: Any, data: ImageSet, labels: np.ndarray, size: int) -> np.ndarray:
        if model.problem.domains:
            return self.choose_by_domain(model, labels, size)
        return balanced_choice(labels, size, model.rng("reservoir"))

    def choose_by_domain(
        self, model: Any, labels: np.ndarray, size: int, features: np.ndarray | None = None
    ) -> np.ndarray:
        domains = np.full(len(labels), model.current_task)
        domains[: len(model.buffer)] = self._domains[: len(model.buffer)]
        chosen = choice_by_domain(domains, labels, features, size, model.rng("reservoir"))
        self._domains[: len(chosen)] = domains[chosen]
        return chosen

    def get_extra_state(self) -> list[int]:
        return self._domains.tolist()

    def set_extra_state(self, state: list[int]) -> None:
        self._domains[: len(state)] = state
