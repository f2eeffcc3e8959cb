"""How many independent samples a weighted or clustered rate is worth."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

_SIGNIFICANT = 3.0  # standard errors of the variance that sequences show


class Effective(NamedTuple):
    rate: float
    size: int
    exact: bool  # the samples are independent, and count equally

    def rounded(self, down: bool = True) -> tuple[int, int]:
        """Hits and count."""
        hits = round(self.rate * self.size, 6)
        return math.floor(hits) if down else math.ceil(hits), self.size


def effective(sums: Tensor) -> list[Effective]:
    """As in Korn and Graubard, "Confidence intervals for proportions with small expected number of
    positive counts estimated from survey data", but never above Kish's effective size.

    Args:
        sums: along the first dimension, those of the hits h and the totals t; of h², h t and t²
            over the positions; and of the same three over the sequences.
    """
    return [_effective(*cell) for cell in sums.flatten(1).T.tolist()]


def _effective(hits: float, total: float, *moments: float) -> Effective:
    if total <= 0 or moments[2] <= 0:
        return Effective(0.0, 0, True)
    rate = min(1.0, max(0.0, hits / total))
    by_position, by_sequence = (
        (hh - 2 * rate * ht + rate**2 * tt) / total**2 for hh, ht, tt in (moments[:3], moments[3:])
    )
    count, sequences = total**2 / moments[2], total**2 / moments[5]
    clustered = by_sequence > by_position * (1 + _SIGNIFICANT * math.sqrt(2 / sequences))
    variance = by_sequence if clustered else by_position
    shown = rate * (1 - rate) / variance if 0 < rate < 1 and variance > 0 else sequences
    exact = not clustered and all(
        math.isclose(x, round(count), rel_tol=1e-6) for x in (count, shown)
    )
    return Effective(rate, round(count) if exact else int(min(count, shown)), exact)
