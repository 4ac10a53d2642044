"""State that a resumed run needs, besides weights."""

import json
from typing import Any

import numpy as np
from torch import nn

from ...utils.seeding import generator


class Resumable(nn.Module):
    """A module with seeded random streams, in which each of several stacked classes has its extra state."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed = seed
        self._generators: dict[str, np.random.Generator] = {}

    def rng(self, purpose: str) -> np.random.Generator:
        """A seeded NumPy generator, which is saved with the run.

        Each `purpose` has a stream of its own, so that drawing from one changes no other.

        Example:
            order = self.rng("my shuffle").permutation(len(labels))
        """
        if purpose not in self._generators:
            self._generators[purpose] = generator(self.seed, purpose)
        return self._generators[purpose]

    def generator_states(self) -> str:
        return json.dumps({purpose: rng.bit_generator.state for purpose, rng in self._generators.items()})

    def load_generator_states(self, states: str) -> None:
        saved = json.loads(states)
        for purpose in self._generators.keys() - saved.keys():  # the saved run had not drawn from it yet
            saved[purpose] = generator(self.seed, purpose).bit_generator.state
        for purpose, state in saved.items():
            self.rng(purpose).bit_generator.state = state

    def _hidden_states(self, prefix: str) -> dict[str, Any]:
        """torch saves one `get_extra_state` only. These are the classes whose own it hides, by key."""
        owners = [cls for cls in type(self).__mro__ if "get_extra_state" in vars(cls)]
        return {f"{prefix}_state_of_{cls.__name__}": cls for cls in owners[1:] if cls is not nn.Module}

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        state.update({key: cls.get_extra_state(self) for key, cls in self._hidden_states(prefix).items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        for key, cls in self._hidden_states(prefix).items():
            if key in state:
                cls.set_extra_state(self, state.pop(key))
        super()._load_from_state_dict(state, prefix, *others)
