"""The base of the models that pass each image once through a frozen network, and take no steps."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...backbone.base import Backbone
from ...config.config import Config
from ...config.general import Evaluation, Optimisation
from ...config.pending import PendingConfig
from ...config.setting import Settings, setting
from ...datasets.reading.image_data import as_numbers, digest
from ...datasets.utils.tasks import ImageSet, Problem
from ...utils.errors import UserError
from ...utils.system.inference import fast_copy
from .continual_model import ContinualModel
from .feature_store import FeatureStore, Kept
from .features import Batch, selected
from .step import Step

_OF_TRAINING = (
    "lr",
    "n_epochs",
    "first_task_factor",
    "optimizer",
    "optim_wd",
    "optim_mom",
    "lr_scheduler",
    "augmentation",
    "cosine_classifier",
    "bn_reestimate",
    "calibration",
)
_SAMPLE_SIZE = 1000


@dataclass(frozen=True)
class RandomFeatures(Settings):
    TITLE = "RanPAC (ranpac)"
    ranpac_width: int = setting(10000, "number of random features", minimum=1)
    ranpac_ridge: float | None = setting(
        None, "the ridge; none: chosen on a fifth of the training images", above=0
    )

    @classmethod
    def apply_rules(cls, pending: PendingConfig) -> None:
        is_used = pending["classifier"] == "ranpac" or pending["all_classifiers"]
        pending.need("--model ranpac or --all_classifiers", is_used, "ranpac_width", "ranpac_ridge")
        if pending["freeze"] == "none":
            raise UserError(
                f"{pending['model']} keeps statistics of a network that does not change. It takes"
                " --freeze all or after_first_task."
            )
        if pending["freeze"] == "all":
            pending.note_idle(f"{pending['model']} passes each image once, and trains nothing", *_OF_TRAINING)


class ClosedFormModel(ContinualModel):
    """With `--freeze after_first_task`, the first task tunes the network by cross-entropy beforehand."""

    SETTINGS = [RandomFeatures]
    DEFAULTS = {
        "freeze": "all",
        "n_epochs": 1,
        "batch_size": 16,
        "drop_last": False,
        "lda_shrinkage": None,
        "calibration": 0,
    }
    CAPTURABLE = True
    LEAST_EVALUATION_BATCH = 1
    WHY_NO_ADDONS = "add-ons change training, and that model only gathers statistics"
    WHY_NO_MIXED_TASKS = "it only gathers statistics, which do not depend on the order of the images"
    FEATURE_TYPE: ClassVar[torch.dtype] = torch.float32

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self._fast: list[nn.Module] = []  # a list, which keeps the copy out of the checkpoint
        self.kept = FeatureStore()

    def takes_steps(self, task: int) -> bool:
        return not self.config.of(Optimisation).is_frozen_in(task)

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        n_classes = self.task_classes.stop
        return Step({"ce": F.cross_entropy(stream.logits[:, :n_classes], labels)}, stream)

    def learn_batch(self, data: ImageSet, positions: np.ndarray) -> dict[str, Tensor]:
        if not self.is_frozen:
            return super().learn_batch(data, positions)
        self.gather(data, positions)
        return {}

    def finish_task(self, data: ImageSet) -> None:
        super().finish_task(data)
        self.eval()
        if not self.is_frozen:
            size = self.config.of(Optimisation).batch_size
            for positions in np.split(np.arange(len(data)), range(size, len(data), size)):
                self.gather(data, positions)
        self.kept.replace(self.kept.rows.where(self.worth_keeping(self.kept.rows)))

    def worth_keeping(self, rows: Kept) -> np.ndarray:
        """The positions of the features to keep after a task."""
        raise NotImplementedError

    def class_sums(self) -> Tensor:
        """For each class, the sum of the features of all its learnt images."""
        raise NotImplementedError

    def units(self) -> np.ndarray:
        """A number for each kept row. Rows that must be left out together, such as copies, have the same."""
        groups = self.problem.image_groups
        return np.array([groups.get(own, own) for own in self.kept.rows.digests.tolist()], np.int64)

    @torch.no_grad()
    def gather(self, data: ImageSet, positions: np.ndarray) -> None:
        images, labels = data.batch(positions)
        features, pixels = self.features(Batch(self, images)), data.pixels(positions)
        digests, tasks = as_numbers(map(digest, pixels)), np.full(len(pixels), self.current_task)
        self.kept.add(Kept(features.to(self.FEATURE_TYPE), digests, data.labels[positions], tasks))
        for classifier in self.classifiers.values():
            classifier.gather(self, features, labels, pixels)

    def features(self, batch: Batch) -> Tensor:
        """What the statistics are made of."""

        def compute() -> Tensor:
            if self.device.type != "cpu" or self.precision.name not in ("bf16", "int8"):
                return selected(self, batch.outputs)
            self._fast = self._fast or [fast_copy(self.net, self.precision.name)]
            views = (view.to(self.precision.dtype or view.dtype) for view in batch.views)
            return selected(self, [self._fast[0](view) for view in views])

        return batch.lasting("features", compute)

    def forward(self, inputs: Tensor) -> Tensor:
        classifier = self.classifiers[self.config.of(Evaluation).classifier]
        classifier.prepare(self)
        batch = Batch(self, inputs)
        batch.views = [inputs]
        return classifier.scores(self, batch)


class KeepsSums(ClosedFormModel):
    """It adds each image's feature to sums, which the classifier lda holds, and keeps only a sample."""

    def worth_keeping(self, rows: Kept) -> np.ndarray:
        """A sample of whole units, to which the probabilities are fitted. No order of learning changes it."""
        return np.lexsort([rows.digests, self.units()])[:_SAMPLE_SIZE]

    def class_sums(self) -> Tensor:
        known = self.classifiers["lda"].discriminant
        return (known.counts[:, None] * known.means).cpu()
