"""The temporal HSIC term, which is this project's own. Depends on torch alone."""

from torch import Tensor
from torch.nn import functional as F

from .float_types import at_least_float32, autocast_off, zero_like
from .gram import Grams, whitened
from .hsic import common_length


def _trace_of_product(left: Tensor, right: Tensor) -> Tensor:
    """tr(AB), for symmetric matrices."""
    return (left * right).sum((-2, -1))


def temporal_hsic(features: Tensor, old_features: Tensor) -> Tensor:
    """How far a network's features of a batch are from depending on an older network's, from 0 to 1.

    This loss is not the paper's.

        U = the rows at unit length, centred;   G = UUᵀ, scaled to trace n;   R = G (G + I)⁻¹
        loss = 1 − tr(R R′) / (‖R‖ ‖R′‖)

    Args:
        features: The network's features of a batch, of shape (n, ...). With n < 2 the result is zero.
        old_features: The older network's, of the same images. No gradient flows to them.

    Example:
        loss = loss + 2 * temporal_hsic(pooled, old_pooled)
    """
    n = common_length(features, old_features)
    if n < 2:
        return zero_like(features)
    with autocast_off(features.device):
        units = (F.normalize(at_least_float32(h).reshape(n, -1)) for h in (features, old_features.detach()))
        grams = Grams([rows - rows.mean(0) for rows in units], shift=False).stacked([0, 1], n)
        # The floors matter only where all rows are equal, and keep the gradient finite there.
        traces = grams.diagonal(dim1=1, dim2=2).sum(1).clamp(min=1e-6)
        _, both = whitened(n * grams / traces[:, None, None], ridge=1)
        # Not `prod`, whose backward pass waits for the device.
        squared_norm, old_squared_norm = _trace_of_product(both, both)
        return 1 - _trace_of_product(*both) / (squared_norm * old_squared_norm).clamp(min=1e-6).sqrt()
