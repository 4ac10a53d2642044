"""The network's own last layer."""

from torch import Tensor

from ...config.config import Config
from ..utils.closed_form import ClosedFormModel
from ..utils.continual_model import ContinualModel
from ..utils.features import Batch, mean
from .base import Classifier


class Linear(Classifier):
    NAME = "linear"
    IS_FITTED = False

    @classmethod
    def why_not_on(cls, method: type[ContinualModel]) -> str:
        return "that model trains no last layer" if issubclass(method, ClosedFormModel) else ""

    @classmethod
    def comes_unasked(cls, config: Config) -> bool:
        return True

    def scores(self, model: ContinualModel, batch: Batch) -> Tensor:
        if type(model).forward is not ContinualModel.forward:
            return mean(map(model, batch.views))
        return mean(model.class_logits(output.logits.float()) for output in batch.outputs)
