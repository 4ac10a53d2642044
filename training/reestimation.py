"""`--bn_reestimate`: BatchNorm's statistics anew, from the task's images and the buffer."""

from collections.abc import Iterator

from torch import Tensor

from ..config.general import Evaluation, Optimisation
from ..datasets.utils.tasks import ImageSet
from ..models.utils.continual_model import ContinualModel
from ..models.utils.rehearsal import RehearsalModel
from ..utils import batch_norm
from ..utils.seeding import generator

_REPLAY_WEIGHT = 3


def reestimate_batch_norm(model: ContinualModel, data: ImageSet) -> None:
    """Training ignores the running statistics, and this has its own stream, so no later step changes."""
    rng = generator(model.seed, "batch norm", model.current_task)
    size = min(model.config.of(Optimisation).batch_size, len(data))

    def weighted_batches() -> Iterator[tuple[Tensor, float]]:
        for _ in range(model.config.of(Evaluation).bn_reestimate):
            images, _labels = data.batch(rng.choice(len(data), size, replace=False))
            yield model.transform.augment(images, rng), 1
            if isinstance(model, RehearsalModel) and len(model.buffer) > 1:
                images = model.buffer.get_data(model.minibatch_size, rng).images
                yield model.transform.augment(images, rng), _REPLAY_WEIGHT

    batch_norm.reestimate(model.predicting_net(), weighted_batches())
