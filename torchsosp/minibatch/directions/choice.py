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

# The eigenvectors kept of a long side, and the share of the closure's work that whitening may then
# take. The leading ones bring most of the gain. Renewing the bases may take half as much.
_RANKS = {256: 0.1, 64: 1.0, 16: 1.0}
_PASSES = 400  # the time of about twenty elementwise passes, in operations for each entry
_UNNOTICED = 2e7  # operations: they take no longer than the Python of a step
_FULL_OVER_HALF = 15  # the time of a float32 product over a bfloat16 one's, on an H100


class Choice(NamedTuple):
    name: str
    rank: int = 0


def choose(
    shapes: Sequence[Sequence[int]], counts: Sequence[int], work: float, half: bool, tuning: Tuning
) -> list[Choice]:
    """Each tensor holds `counts` matrices of its shape. With a count of 0 it gets Adam's direction.

    `work` is the closure's operations. Most of the directions' are in the same precision.
    """
    pairs = zip(shapes, counts, strict=True)
    matrices = [sides(shape) if count and is_matrix(shape) else None for shape, count in pairs]
    totals: Counter[tuple[int, int]] = Counter()
    for shape, count in zip(matrices, counts, strict=True):
        totals.update({shape: count} if shape else {})
    # The rows of a very tall matrix are tokens or classes, and the rare ones need Adam's scaling.
    dear = {
        (rows, columns): count * orthogonalized.cost(rows, columns)
        for (rows, columns), count in totals.items()
        if rows <= tuning.tallest * columns
    }
    orthogonal = _affordable(dear, tuning.orthogonalizing_share * (work + _UNNOTICED))
    for rank, share in _RANKS.items():
        costs = {one: count * _cost(one, rank, one in orthogonal) for one, count in totals.items()}
        refresh = sum(count * whitening.refresh_cost(*one, rank) for one, count in totals.items())
        refresh *= (_FULL_OVER_HALF if half else 1) / tuning.memory
        if max(sum(costs.values()), 2 * refresh) <= share * work + _UNNOTICED:
            break
    whitened = _affordable(costs, work + _UNNOTICED)
    names = {one: (Orthogonalized if one in orthogonal else Whitened).name for one in whitened}
    return [Choice(names[one], rank) if one in names else Choice(Diagonal.name) for one in matrices]


def given(
    kind: type[Direction], shapes: Sequence[Sequence[int]], eligible: Sequence[bool]
) -> list[Choice]:
    """The user's own direction, wherever it applies."""
    applies = (
        kind.entrywise or (ok and is_matrix(s)) for s, ok in zip(shapes, eligible, strict=True)
    )
    return [Choice(kind.name if one else Diagonal.name, max(_RANKS)) for one in applies]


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
