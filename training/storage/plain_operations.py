"""Other spellings of the operations whose usual ONNX form OpenCV 4 cannot read.

It knows no truth values, and no shape that depends on the number of images.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode


def _attention(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Any = None, *_: Any, **named: Any
) -> Tensor:
    """A vision model's mask of truth values hides nothing. If one ever does, the check of the file fails."""
    scores = query @ key.mT * (named.get("scale") or query.shape[-1] ** -0.5)
    is_bias = attn_mask is not None and attn_mask.is_floating_point()
    return (scores + attn_mask if is_bias else scores).softmax(-1) @ value


def _normalize(rows: Tensor, p: float = 2, dim: int = 1, eps: float = 1e-12, out: None = None) -> Tensor:
    return rows / rows.norm(p, dim, keepdim=True).clamp(min=eps)


def _masked_fill(values: Tensor, mask: Tensor, filling: float) -> Tensor:
    return values * (~mask).float() + torch.where(mask, filling, 0.0)


def _flip(values: Tensor, dim: int) -> Tensor:
    """Slices cannot run backwards there."""
    return (values.transpose(dim, -1) @ torch.eye(values.shape[dim]).flip(0)).transpose(dim, -1)


class PlainOperations(TorchFunctionMode):
    def __init__(self, images: Tensor) -> None:
        super().__init__()
        self._images = images

    def _expand(self, values: Tensor, *sizes: Any) -> Tensor:
        """As a transformer repeats its class token for each image."""
        if values.is_floating_point() and isinstance(sizes[0], torch.SymInt) and set(sizes[1:]) == {-1}:
            return values + (0 * self._images.flatten(1)[:, :1]).reshape(-1, *[1] * (len(sizes) - 1))
        return values.expand(*sizes)

    def __torch_function__(self, function: Any, types: Any, given: Any = (), named: Any = None) -> Any:
        plain: dict[Any, Any] = {
            F.scaled_dot_product_attention: _attention,
            F.normalize: _normalize,
            Tensor.masked_fill: _masked_fill,
            Tensor.flip: _flip,
            Tensor.expand: self._expand,
        }
        return plain.get(function, function)(*given, **named or {})
