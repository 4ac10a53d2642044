"""Finding a Mammoth model's buffer, and drawing from it."""

import copy
import inspect
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .unfit import Unfit


class LabelledImages(NamedTuple):
    inputs: Tensor
    labels: Tensor

    def copy(self) -> "LabelledImages":
        """The model may go on to mix its own in place."""
        return LabelledImages(self.inputs.detach().clone(), self.labels.clone())


def buffer_of(model: nn.Module) -> Any:
    """The attribute `buffer`, or else the model's only buffer."""
    attributes = vars(model) | dict(model.named_children())
    buffers = {name: value for name, value in attributes.items() if hasattr(value, "get_data")}
    if len(buffers) != 1 and "buffer" not in buffers:
        raise Unfit(
            "DualHSIC needs one Buffer with a method get_data, or among several one called buffer, and it has"
            " none"
        )
    return buffers.get("buffer", next(iter(buffers.values())))


def require_labelled_buffer(model: nn.Module) -> None:
    buffer = buffer_of(model)
    if not hasattr(buffer, "is_empty"):
        raise Unfit("its buffer lacks the method is_empty()")
    if not buffer.is_empty() and not hasattr(buffer, "labels"):
        raise Unfit("DualHSIC needs the labels of the stored images, and its buffer keeps none")


def require_get_data_with_transform(model: nn.Module) -> None:
    try:
        inspect.signature(buffer_of(model).get_data).bind(1, transform=None)
    except TypeError:
        raise Unfit("its buffer lacks the method get_data(size, transform=...)") from None


def labelled_images_in(drawn: Any) -> list[LabelledImages]:
    """Mammoth's buffers return a tuple in which the labels follow the images, or several views of them."""
    views: list[Tensor] = []
    for part in drawn if isinstance(drawn, tuple | list) else ():
        if isinstance(part, Tensor) and part.is_floating_point():
            views.append(part)
        elif views and isinstance(part, Tensor) and part.shape == views[0].shape[:1]:
            return [LabelledImages(view, part) for view in views]
    return []


def draw(model: Any, like: Tensor) -> LabelledImages:
    """A replay batch of our own. `like` is the stream's. It uses the global random numbers."""
    # From a shallow copy, since some buffers keep count of what they have given.
    buffer = copy.copy(buffer_of(model))
    stored = getattr(buffer, "examples", None)
    if isinstance(stored, Tensor):
        if stored.dim() != like.dim() or stored.shape[1] != like.shape[1]:
            raise Unfit(f"its buffer holds no images, but tensors of shape {tuple(stored.shape[1:])}")
        _keep_what_the_model_may_learn(buffer, model)
    size = getattr(model.args, "minibatch_size", None) or len(like)
    batches = labelled_images_in(type(buffer).get_data(buffer, size, transform=model.transform))
    if not batches:
        raise Unfit("its buffer's get_data returns no images that are followed by their labels")
    return LabelledImages(*(part.to(like.device) for part in batches[0]))


def _keep_what_the_model_may_learn(buffer: Any, model: Any) -> None:
    """Mammoth writes -1 for no label. Its BiC holds some stored images out, in `val_loader`."""
    n_stored = min(getattr(buffer, "num_seen_examples", len(buffer.examples)), len(buffer.examples))
    is_allowed = buffer.labels[:n_stored].cpu().numpy() >= 0
    held_out = getattr(getattr(getattr(model, "val_loader", None), "dataset", None), "data", None)
    if held_out is not None:
        held = {np.asarray(image).tobytes() for image in held_out}
        pixels = (255 * buffer.examples[:n_stored]).to("cpu", torch.uint8).movedim(1, -1).numpy()
        is_allowed &= np.array([image.tobytes() not in held for image in pixels])
    if not is_allowed.all():
        slots = np.flatnonzero(is_allowed)
        for name in buffer.attributes:
            if hasattr(buffer, name):
                setattr(buffer, name, getattr(buffer, name)[slots])
        buffer.num_seen_examples = len(slots)
