"""Linear discriminant analysis on features that drift, with no stored features."""

import math

import torch
from torch import Tensor, nn

_RIDGE = 1e-3


def _with_ridge(moment: Tensor, share: float) -> Tensor:
    """`share` of the mean variance, on the diagonal."""
    size = (share * moment.diagonal().mean()).clamp(min=1e-12)
    return size * torch.eye(len(moment), device=moment.device)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve(matrix.cpu().double(), right.cpu().double()).float().to(matrix.device)


class Discriminant(nn.Module):
    """A mean for each class, and one covariance for all."""

    counts: Tensor
    means: Tensor
    covariance: Tensor

    def __init__(self, n_classes: int, width: int) -> None:
        super().__init__()
        self.register_buffer("counts", torch.zeros(n_classes))
        self.register_buffer("means", torch.zeros(n_classes, width))
        self.register_buffer("covariance", torch.zeros(width, width))

    def follow_drift(self, before: Tensor, after: Tensor) -> None:
        """Carry the statistics through the affine map that best takes `before` to `after`.

        The rows are the same images under the old and the new network (Gomez-Villa et al., 2024). The
        ridge pulls the map towards the identity.
        """
        origin, target = before.mean(0), after.mean(0)
        before, after = before - origin, after - target
        moment = before.T @ before
        ridge = _with_ridge(moment, _RIDGE)
        linear = _solve(moment + ridge, before.T @ after + ridge)
        self.means = (self.means - origin) @ linear + target
        self.covariance = linear.T @ self.covariance @ linear

    def widen(self, earlier: Tensor, new: Tensor, weights: Tensor, ridge: float) -> None:
        """Append features that were never measured on the classes so far.

        The rows are images that have both kinds. To the known classes, the new features are a ridge
        regression's prediction from the earlier ones, plus noise like its residuals.
        """
        shares = (weights / weights.sum())[:, None]
        origin, target = (shares * earlier).sum(0), (shares * new).sum(0)
        earlier, new = (earlier - origin) * shares.sqrt(), (new - target) * shares.sqrt()
        moment = earlier.T @ earlier
        linear = _solve(moment + _with_ridge(moment, ridge), earlier.T @ new)
        residuals, across = new - earlier @ linear, self.covariance @ linear
        corner = linear.T @ across + residuals.T @ residuals
        self.means = torch.cat([self.means, (self.means - origin) @ linear + target], 1)
        self.covariance = torch.cat(
            [torch.cat([self.covariance, across], 1), torch.cat([across.T, corner], 1)]
        )

    def add(self, features: Tensor, labels: Tensor, times: int = 1) -> None:
        """With `times` of −1, rows that were added are taken out again."""
        members = times * (labels == torch.arange(len(self.counts), device=labels.device)[:, None]).float()
        n_before, counts = self.counts.sum(), self.counts + members.sum(1)
        means = (self.counts[:, None] * self.means + members @ features) / counts.clamp(min=1)[:, None]
        residuals = features - means[labels]
        # Where a class comes again, its earlier images now lie further from its mean.
        shifts = (means - self.means) * (self.counts * members.any(1)).sqrt()[:, None]
        scatter = n_before * self.covariance + times * residuals.T @ residuals + shifts.T @ shifts
        self.counts, self.means, self.covariance = counts, means, scatter / counts.sum().clamp(min=1)

    def _estimated_shrinkage(self) -> float:
        """The oracle-approximating estimate (Chen et al., 2010), which needs only the covariance itself."""
        freedom = (self.counts.sum() - (self.counts > 0).sum()).item()
        square, variance = self.covariance.square().mean().item(), self.covariance.diagonal().mean().item()
        spread = (freedom + 1) * (square - variance**2 / len(self.covariance))
        return min(1.0, (square + variance**2) / spread) if spread > 0 else 1.0

    def linear_rule(self, shrinkage: float | None) -> tuple[Tensor, Tensor]:
        """Weights and biases of each class's log-likelihood, up to a term that all classes share."""
        share = self._estimated_shrinkage() if shrinkage is None else shrinkage
        shrunk = (1 - share) * self.covariance + _with_ridge(self.covariance, share)
        weights = _solve(shrunk, self.means.T).T
        return weights, (-(weights * self.means).sum(1) / 2).masked_fill(self.counts == 0, -math.inf)
