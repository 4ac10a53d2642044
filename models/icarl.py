"""iCaRL (Rebuffi et al., 2017): the buffer joins the task's data, and old classes keep their old outputs."""

import torch
from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.published import table
from ..datasets.utils.tasks import ImageSet, Problem
from .utils.frozen import FrozenCopy
from .utils.rehearsal import RehearsalModel, with_buffer
from .utils.step import Step


class ICarl(RehearsalModel):
    NAME = "icarl"
    CAPTURABLE = True
    WHY_CLASSES_NEED_ONE_TASK = "it trains the outputs of old classes and of new ones on different targets"
    NEEDS_STEADY_BUFFER = True
    DEFAULTS = {"buffer_policy": "herding", "classifier": "ncm"}
    PUBLISHED = table(
        "lr optim_wd",
        seq_cifar10={200: (0.1, 1e-5), 500: (0.1, 1e-5), 5120: (0.03, 1e-5)},
        seq_cifar100={500: (0.3, 1e-5), 2000: (0.3, 1e-5)},
        seq_tinyimg={200: (0.03, 1e-5), 500: (0.03, 1e-5), 5120: (0.03, 1e-5)},
        seq_mnist={200: (0.1, 0), 500: (0.1, 0), 5120: (0.1, 0)},
    )
    REPLAY_BATCHES = 0

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.previous = FrozenCopy(net)

    def stream_of(self, data: ImageSet) -> ImageSet:
        return with_buffer(self, data)

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        targets = (labels[:, None] == torch.arange(self.problem.n_classes, device=self.device)).float()
        n_old = self.task_classes.start
        if n_old:
            old = self.previous(inputs, self.precision).logits[:, :n_old].float().sigmoid()
            targets[:, :n_old] = torch.where(self.outside_task()[:n_old], old, targets[:, :n_old])
        return Step({"bce": F.binary_cross_entropy_with_logits(stream.logits, targets)}, stream)

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.previous.take(self.net)
