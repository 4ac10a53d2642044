"""Nearest neighbours among many short vectors, without comparing all with all."""

import math

import torch
from torch import Tensor

_N_CELLS_SEARCHED = 3
_ROWS_AT_ONCE = 4096
_FEWEST_A_CELL = 512


class Cells:
    """Each point belongs to the nearest of some centres, and a search looks at a few centres' points."""

    def __init__(self, points: Tensor) -> None:
        self._points = points
        self._centres = points[:: max(_FEWEST_A_CELL, math.isqrt(len(points)))]
        cells = _nearest(points, self._centres, 1)[1][:, 0]
        self._members = _positions_of_each(cells, len(self._centres))

    def nearest(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The distances and the positions of k points near each query. A missing one is infinitely far."""
        searched = _nearest(queries, self._centres, _N_CELLS_SEARCHED)[1]
        distances = torch.full((searched.numel(), k), torch.inf)
        positions = torch.zeros(searched.numel(), k, dtype=torch.long)
        searches_by_cell = _positions_of_each(searched.flatten(), len(self._centres))
        for searches, members in zip(searches_by_cell, self._members, strict=True):
            if len(searches) and len(members):
                found, places = _nearest(queries[searches // searched.shape[1]], self._points[members], k)
                distances[searches, : found.shape[1]] = found
                positions[searches, : found.shape[1]] = members[places]
        distances, best = distances.view(len(queries), -1).topk(k, largest=False)
        return distances, positions.view(len(queries), -1).gather(1, best)


def _positions_of_each(numbers: Tensor, n: int) -> tuple[Tensor, ...]:
    return numbers.argsort(stable=True).split(numbers.bincount(minlength=n).tolist())


def _nearest(queries: Tensor, points: Tensor, k: int) -> tuple[Tensor, Tensor]:
    found = []
    for part in queries.split(_ROWS_AT_ONCE):
        squares = torch.addmm(points.square().sum(1), part, points.T, alpha=-2)
        least, places = squares.topk(min(k, len(points)), largest=False)
        found.append(((least + part.square().sum(1, keepdim=True)).clamp(min=0).sqrt(), places))
    distances, positions = zip(*found, strict=True)
    return torch.cat(distances), torch.cat(positions)
