"""A buffer policy: python main.py --plugin examples/own_buffer_policy.py --model er --buffer_policy recent"""

from dataclasses import dataclass

import numpy as np

from dualhsic import BufferPolicy, ImageSet, RehearsalModel, Settings, register_buffer_policy, setting


@dataclass(frozen=True)
class Recency(Settings):
    recent_share: float = setting(0.5, "share of the buffer for the latest task", minimum=0, maximum=1)


@register_buffer_policy
class Recent(BufferPolicy):
    NAME = "recent"
    SETTINGS = [Recency]

    def choose(self, model: RehearsalModel, data: ImageSet, labels: np.ndarray, size: int) -> np.ndarray:
        rng, n_stored = model.rng("recent"), len(model.buffer)
        n_old = size - round(size * model.config.of(Recency).recent_share)
        old = rng.permutation(n_stored)[:n_old]
        new = n_stored + rng.permutation(len(data))[: size - len(old)]
        return np.concatenate([old, new])
