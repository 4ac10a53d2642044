"""DualHSIC for continual learning.

Names are imported on first use, so `import dualhsic` is instant and the losses bring in torch alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.9.0"

if TYPE_CHECKING:
    from .backbone.base import Backbone as Backbone
    from .backbone.base import BackboneOutput as BackboneOutput
    from .config.config import Config as Config
    from .config.setting import Settings as Settings
    from .config.setting import setting as setting
    from .datasets.reading.image_data import ImageData as ImageData
    from .datasets.utils.benchmark import Benchmark as Benchmark
    from .datasets.utils.tasks import ImageSet as ImageSet
    from .datasets.utils.tasks import Problem as Problem
    from .integrations.mammoth_twin import with_dualhsic as with_dualhsic
    from .models.buffer_policies.base import BufferPolicy as BufferPolicy
    from .models.classifiers.base import Classifier as Classifier
    from .models.utils.continual_model import ContinualModel as ContinualModel
    from .models.utils.features import Batch as Batch
    from .models.utils.rehearsal import RehearsalModel as RehearsalModel
    from .models.utils.step import ForwardPass as ForwardPass
    from .models.utils.step import Step as Step
    from .training.building.registry import register_addon as register_addon
    from .training.building.registry import register_backbone as register_backbone
    from .training.building.registry import register_buffer_policy as register_buffer_policy
    from .training.building.registry import register_classifier as register_classifier
    from .training.building.registry import register_dataset as register_dataset
    from .training.building.registry import register_estimator as register_estimator
    from .training.building.registry import register_model as register_model
    from .training.experiment import run as run
    from .training.storage.trained import TrainedModel as TrainedModel
    from .training.storage.trained import load_model as load_model
    from .utils.buffer import Buffer as Buffer
    from .utils.errors import RunError as RunError
    from .utils.errors import UserError as UserError
    from .utils.hsic import hsic as hsic
    from .utils.hsic_loss import DualHSICLoss as DualHSICLoss
    from .utils.layer_tap import LayerTap as LayerTap
    from .utils.temporal_hsic import temporal_hsic as temporal_hsic

_EXPORTS = {
    "backbone.base": "Backbone BackboneOutput",
    "training.building.registry": """register_addon register_backbone register_buffer_policy
        register_classifier register_dataset register_estimator register_model""",
    "config.config": "Config",
    "config.setting": "Settings setting",
    "datasets.reading.image_data": "ImageData",
    "datasets.utils.benchmark": "Benchmark",
    "datasets.utils.tasks": "ImageSet Problem",
    "integrations.mammoth_twin": "with_dualhsic",
    "models.buffer_policies.base": "BufferPolicy",
    "models.classifiers.base": "Classifier",
    "models.utils.continual_model": "ContinualModel",
    "models.utils.features": "Batch",
    "models.utils.rehearsal": "RehearsalModel",
    "models.utils.step": "ForwardPass Step",
    "training.storage.trained": "TrainedModel load_model",
    "training.experiment": "run",
    "utils.buffer": "Buffer",
    "utils.errors": "RunError UserError",
    "utils.hsic": "hsic",
    "utils.hsic_loss": "DualHSICLoss",
    "utils.layer_tap": "LayerTap",
    "utils.temporal_hsic": "temporal_hsic",
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
