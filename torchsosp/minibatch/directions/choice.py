"""Each tensor's direction: the best within a budget proportional to the closure's cost."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from torchsosp.minibatch.directions import orthogonalized, whitening
from torchsosp.minibatch.directions.diagonal import Diagonal
from torchsosp.minibatch.directions.direction import Direction, is_matrix, sides
from torchsosp.minibatch.directions.orthogonalized import Orthogonalized
from torchsosp.minibatch.directions.whitened import Whitened
from torchsosp.minibatch.tuning import Tuning

_RANKS = (256, 64, 16)  # eigenvectors kept of a long side, tried from the largest
_PASSES = 400  # the time of about twenty elementwise passes, in operations for each entry
_UNNOTICED = 2e7  # operations: they take no longer than the Python of a step


class Choice(NamedTuple):
    name: str
    rank: int = 0


def choose(
    shapes: Sequence[Sequence[int]], eligible: Sequence[bool], work: float, tuning: Tuning
) -> list[Choice]:
    """`work` is the closure's operations. Tensors that are not `eligible` get Adam's direction."""
    pairs = zip(shapes, eligible, strict=True)
    matrices = [sides(shape) if allowed and is_matrix(shape) else None for shape, allowed in pairs]
    counts, budget = Counter(filter(None, matrices)), work + _UNNOTICED
    # The rows of a very tall matrix are tokens or classes, and the rare ones need Adam's scaling.
    dear = {
        (rows, columns): count * orthogonalized.cost(rows, columns)
        for (rows, columns), count in counts.items()
        if rows <= tuning.tallest * columns
    }
    orthogonal = _affordable(dear, tuning.orthogonalizing_share * budget)
    for rank in _RANKS:
        costs = {
            shape: count * _cost(shape, rank, shape in orthogonal)
            for shape, count in counts.items()
        }
        if len(whitened := _affordable(costs, budget)) == len(costs):
            break
    names = {one: (Orthogonalized if one in orthogonal else Whitened).name for one in whitened}
    return [Choice(names[one], rank) if one in names else Choice(Diagonal.name) for one in matrices]


def given(
    kind: type[Direction], shapes: Sequence[Sequence[int]], eligible: Sequence[bool]
) -> list[Choice]:
    """The user's own direction, wherever it applies."""
    applies = (
        kind.entrywise or (ok and is_matrix(s)) for s, ok in zip(shapes, eligible, strict=True)
    )
    return [Choice(kind.name if one else Diagonal.name, _RANKS[0]) for one in applies]


def _cost(shape: tuple[int, int], rank: int, orthogonal: bool) -> float:
    """All but `orthogonalize`, which has a budget of its own."""
    return (2 + orthogonal) * whitening.cost(*shape, rank) + _PASSES * math.prod(shape)


def _affordable(costs: dict[tuple[int, int], float], budget: float) -> set[tuple[int, int]]:
    """The cheapest shapes, as far as the budget goes."""
    chosen = set()
    for shape in sorted(costs, key=costs.__getitem__):
        if (budget := budget - costs[shape]) >= 0:
            chosen.add(shape)
    return chosen
