"""Choosing a class-balanced subset."""

import numpy as np


def balanced_choice(labels: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `size` positions, in random order, taken from the classes in turns.

    Counts differ by at most one, except that a class that runs out leaves its share to the others.
    """
    turn = np.empty(len(labels))
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        turn[members] = rng.permutation(len(members)) + rng.random()
    return rng.permutation(turn.argsort(kind="stable")[:size])


def herding(features: np.ndarray, count: int) -> list[int]:
    """`count` rows, each chosen to bring the mean of those so far closest to the mean of all."""
    chosen: list[int] = []
    mean, lengths = features.mean(0), np.square(features).sum(1)
    shortfall = np.zeros_like(mean)
    for _ in range(count):
        shortfall += mean
        distances = lengths - 2 * features @ shortfall
        distances[chosen] = np.inf
        chosen.append(int(distances.argmin()))
        shortfall -= features[chosen[-1]]
    return chosen


def herded_choice(old_labels: np.ndarray, labels: np.ndarray, features: np.ndarray, size: int) -> np.ndarray:
    """Up to `size` positions among the old items and then the new ones, which have `features`.

    The shares are those of `balanced_choice`. Each class comes best first, so that it can shrink later.
    """
    groups = [np.flatnonzero(old_labels == label) for label in np.unique(old_labels)]
    n_old_groups = len(groups)
    groups += [np.flatnonzero(labels == label) for label in np.unique(labels)]
    turns = np.concatenate([np.arange(len(group)) for group in groups])
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    shares = np.bincount(owners[turns.argsort(kind="stable")[:size]], minlength=len(groups))
    return np.concatenate(
        [
            group[:share]
            if index < n_old_groups
            else len(old_labels) + group[herding(features[group], share)]
            for index, (group, share) in enumerate(zip(groups, shares.tolist(), strict=True))
        ]
    )


def choice_by_domain(
    domains: np.ndarray, labels: np.ndarray, features: np.ndarray | None, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Equal shares for the domains, and within each for the classes.

    To herd, give the `features` of the newest domain, whose items come last.
    """
    chosen = []
    for domain, share in enumerate(np.bincount(domains[balanced_choice(domains, size, rng)]).tolist()):
        members = np.flatnonzero(domains == domain)
        # Shuffled, or the same classes would get the remainder in every domain.
        own = rng.permutation(labels.max() + 1)[labels[members]]
        if features is None:
            chosen.append(members[balanced_choice(own, share, rng)])
        elif share:
            old, new = (own[:0], own) if domain == domains[-1] else (own, own[:0])
            chosen.append(members[herded_choice(old, new, features, share)])
    return np.concatenate(chosen)
