"""Cross-validation in units: rows that must be left out together have the same number in `units`."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

_MOST_FOLDS = 10


def members_of(units: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(units, kind="stable")
    return np.split(order, np.unique(units[order], return_index=True)[1][1:])


def rank_within(labels: np.ndarray) -> np.ndarray:
    """How many earlier rows have the same label."""
    ranks = np.zeros(len(labels), np.int64)
    for rows in members_of(labels):
        ranks[rows] = np.arange(len(rows))
    return ranks


def testable(labels: np.ndarray, units: np.ndarray) -> np.ndarray:
    """True for each row whose class is still there once the row's unit is left out."""
    return np.bincount(np.unique(np.stack([labels, units]), axis=1)[0])[labels] > 1


def folds_of(labels: np.ndarray, units: np.ndarray, n_learnt: int) -> list[np.ndarray]:
    """The rows are a sample of `n_learnt`. Each fold has whole units, and about a tenth of those at most."""
    n_folds = min(_MOST_FOLDS, -(-_MOST_FOLDS * len(labels) // n_learnt))
    # Dealt out class by class, so that each fold takes few of any class.
    dealt = sorted(members_of(units), key=lambda rows: labels[rows[0]])
    return [np.concatenate(dealt[start::n_folds]) for start in range(min(n_folds, len(dealt)))]


def left_out_cosines(features: Tensor, labels: np.ndarray, units: np.ndarray, sums: Tensor) -> Tensor:
    """Each row's cosine with each class's sum of features, without the rows of its own unit."""
    cosines = F.linear(F.normalize(features), F.normalize(sums))
    pairs = torch.from_numpy(np.unique(np.stack([units, labels]), axis=1, return_inverse=True)[1].ravel())
    alike = torch.zeros_like(features).index_add_(0, pairs, features)[pairs]
    cosines[torch.arange(len(labels)), torch.tensor(labels)] = torch.cosine_similarity(
        features, sums[labels] - alike
    )
    for rows in (rows for rows in members_of(units) if len(set(labels[rows])) > 1):
        for row in rows[np.unique(labels[rows], return_index=True)[1]]:
            cosines[rows, labels[row]] = torch.cosine_similarity(
                features[rows], sums[labels[row]] - alike[row]
            )
    return cosines
