"""Choosing how a model's steps are executed, from the run's settings and what its components declare."""

import inspect

import torch

from ...config.general import Data, Hardware
from ...models.utils.compiled import CompiledLoss
from ...models.utils.continual_model import ContinualModel
from ...models.utils.cuda_graphs import CudaGraphs
from ...models.utils.executor import Executor
from ...models.utils.parallel_passes import ParallelPasses
from ...models.utils.rehearsal import RehearsalModel
from ...utils.hsic import ESTIMATORS
from .plugin_code import get_plugin_classes, is_bundled
from .term_views import is_term_view

_GRAPH_DEVICE_TYPE = "cuda"


def supports_cuda_graphs(device: torch.device) -> bool:
    return device.type == _GRAPH_DEVICE_TYPE


def requests_cuda_graphs(model: ContinualModel) -> bool:
    return model.config.of(Hardware).cuda_graphs and supports_cuda_graphs(model.device)


def configure_executor(model: ContinualModel) -> None:
    """Set `model.executor`, once the model is on its device."""
    is_compiled = model.config.of(Hardware).compile
    is_loss_compiled = is_compiled and _is_traceable(model)
    is_capturable = find_capture_obstacle(model) is None
    is_capturable_on_gpu = is_capturable and supports_cuda_graphs(model.device)
    if is_compiled and not is_loss_compiled:
        model.net.compile()
    model.executor = Executor(
        samples_ahead=is_capturable or is_loss_compiled,
        # Eager steps on a GPU pad and use parallel streams too, so that --cuda_graphs changes no result.
        has_fixed_shapes=is_capturable_on_gpu or is_loss_compiled,
        is_capturable=is_capturable,
        is_network_compiled=is_compiled and not is_loss_compiled,
        compute_loss=CompiledLoss(model) if is_loss_compiled else None,
        compute_gradients=CudaGraphs(model) if is_capturable and requests_cuda_graphs(model) else None,
        forward_passes=ParallelPasses(model) if is_capturable_on_gpu and not is_compiled else None,
    )


def find_capture_obstacle(model: ContinualModel) -> str | None:
    """Return why a CUDA graph could compute something else than this model's eager step, if it could."""
    backbone = type(model.net)
    if not vars(backbone).get("CAPTURABLE"):
        return f"the backbone {backbone.NAME} is not CAPTURABLE"
    components = [type(model), *([type(model.buffer_policy)] if isinstance(model, RehearsalModel) else [])]
    plugins = [cls for component in components for cls in get_plugin_classes(component) if _has_methods(cls)]
    for cls in (*plugins, *_get_loss_classes(model)):
        if not (vars(cls).get("CAPTURABLE") or is_term_view(cls)):
            return f"the class {cls.__name__} is not CAPTURABLE"
    estimator = ESTIMATORS.get(model.config.values.get("estimator", "").lower())
    if estimator and not is_bundled(estimator):
        return "the estimator comes from a plugin"
    if _replays_with_kornia(model):
        return "--augmentation strong samples on the host while it augments a replay batch"
    return None


def _is_traceable(model: ContinualModel) -> bool:
    """Whether torch.compile can take the whole loss. If not, it gets the network alone."""
    return all(vars(cls).get("TRACEABLE") for cls in _get_loss_classes(model)) and not _replays_with_kornia(
        model
    )


def _get_loss_classes(model: ContinualModel) -> list[type]:
    return [cls for cls in type(model).__mro__ if "compute_loss" in vars(cls)]


def _has_methods(cls: type) -> bool:
    return any(inspect.isfunction(member) or isinstance(member, property) for member in vars(cls).values())


def _replays_with_kornia(model: ContinualModel) -> bool:
    is_strong = model.config.of(Data).augmentation == "strong"
    return is_strong and isinstance(model, RehearsalModel) and model.REPLAY_BATCHES > 0
