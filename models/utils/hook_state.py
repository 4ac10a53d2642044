"""What a model's hooks may leave behind that `state_dict` does not hold, or cannot load by itself."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .continual_model import ContinualModel

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def switches_of(model: ContinualModel) -> dict[str, Any]:
    return {
        "without_gradient": [name for name, weight in model.named_parameters() if not weight.requires_grad],
        "evaluating": [name for name, module in model.named_modules() if not module.training],
        "is_frozen": getattr(model.net, "is_frozen", False),
    }


def set_switches(model: ContinualModel, switches: Mapping[str, Any]) -> None:
    without_gradient, evaluating = set(switches["without_gradient"]), set(switches["evaluating"])
    for name, weight in model.named_parameters():
        weight.requires_grad_(name not in without_gradient)
    for name, module in model.named_modules():
        module.training = name not in evaluating
    model.net.is_frozen = switches["is_frozen"]


def plain_attributes(model: nn.Module) -> dict[str, dict[str, Any]]:
    """For each module, those that are numbers, text or tensors, or lists and dictionaries of such."""
    return {
        prefix: {
            name: own for name, own in vars(module).items() if name not in _OF_EVERY_MODULE and _is_plain(own)
        }
        for prefix, module in model.named_modules()
    }


def set_plain_attributes(model: ContinualModel, attributes: Mapping[str, Mapping[str, Any]]) -> None:
    """One that has the saved value already stays, since it may share its memory with a weight."""
    for prefix, module in model.named_modules():
        for name, saved in attributes.get(prefix, {}).items():
            if name not in vars(module) or not _is_same(vars(module)[name], saved):
                vars(module)[name] = _moved(saved, model.device)


def load_grown(model: nn.Module, weights: Mapping[str, Any]) -> None:
    """As `load_state_dict`, for a model whose hooks have given its buffers other shapes."""
    device = next(model.parameters()).device
    for prefix, module in model.named_modules():
        # `named_buffers` would leave out those that began as None.
        for name, own in list(module._buffers.items()):
            saved = weights.get(f"{prefix}.{name}".lstrip("."))
            if saved is not None and (own is None or (own.shape, own.dtype) != (saved.shape, saved.dtype)):
                setattr(module, name, saved.to(device, copy=True))
    model.load_state_dict(weights)


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(map(_is_plain, (*value, *value.values())))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str, Tensor)


def _is_same(own: Any, saved: Any) -> bool:
    if type(own) is not type(saved):
        return False
    if isinstance(own, dict):
        return _is_same(list(own.items()), list(saved.items()))
    if isinstance(own, list | tuple):
        return len(own) == len(saved) and all(map(_is_same, own, saved))
    return torch.equal(own.cpu(), saved) if isinstance(own, Tensor) else own == saved


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        return {key: _moved(own, device) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_moved(own, device) for own in value)
    return value.to(device) if isinstance(value, Tensor) else value
