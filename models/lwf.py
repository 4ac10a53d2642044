"""Learning without Forgetting (Li and Hoiem, 2016): on new images, old classes keep their old softmax."""

from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional as F

from ..backbone.base import Backbone
from ..config.config import Config
from ..config.setting import Settings, setting
from ..datasets.utils.tasks import ImageSet, Problem
from .der import LogitReplay
from .utils.continual_model import ContinualModel
from .utils.frozen import FrozenCopy
from .utils.step import Step


@dataclass(frozen=True)
class Temperature(Settings):
    TITLE = "lwf and bic"
    NEEDS_OLD_IMAGES = True
    softmax_temp: float = setting(2.0, "temperature of the distillation", above=0)


def distillation(logits: Tensor, old_logits: Tensor, temperature: float) -> Tensor:
    return F.cross_entropy(logits / temperature, (old_logits.float() / temperature).softmax(1))


class Lwf(ContinualModel):
    NAME = "lwf"
    CAPTURABLE = True
    WHY_CLASSES_NEED_ONE_TASK = "it distils the outputs of classes that the task does not have"
    SETTINGS = [LogitReplay, Temperature]
    DEFAULTS = {"alpha": 0.5, "eval_classes": "seen"}
    TUNED_ON = {"seq-digits": {"alpha": 0.5}}

    def __init__(self, net: Backbone, config: Config, problem: Problem) -> None:
        super().__init__(net, config, problem)
        self.previous = FrozenCopy(net)

    def compute_loss(self, inputs: Tensor, labels: Tensor) -> Step:
        stream = self.forward_pass(inputs, labels)
        terms = {"ce": F.cross_entropy(stream.logits[:, : self.task_classes.stop], labels)}
        n_old = self.task_classes.start
        if n_old:
            old = self.class_logits(self.previous(inputs, self.precision).logits)
            loss = distillation(
                stream.logits[:, :n_old], old[:, :n_old], self.config.of(Temperature).softmax_temp
            )
            terms["distillation"] = self.config.of(LogitReplay).alpha * loss
        return Step(terms, stream)

    def end_task(self, data: ImageSet) -> None:
        super().end_task(data)
        self.previous.take(self.net)
