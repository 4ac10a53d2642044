"""A last layer that compares directions, so that no class can win by the length of its weights."""

from torch import Tensor, nn
from torch.nn import functional as F

_SCALE = 10
_EPSILON = 1e-5


class CosineClassifier(nn.Module):
    """Ten times the cosine between the feature and each class's weights (Caccia et al., 2022)."""

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        self.weight = linear.weight

    def forward(self, features: Tensor) -> Tensor:
        units = (rows / (rows.norm(dim=1, keepdim=True) + _EPSILON) for rows in (features, self.weight))
        return _SCALE * F.linear(*units)
