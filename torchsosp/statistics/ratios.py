"""Bounds on rates that are ratios of sums over independent units: rows, or whole sequences."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchsosp.statistics.counts import NUISANCE_SHARE, largest_difference, rate_bounds

# The hits and totals of a group's rate, the others' rate and the others' share, as combinations of
# the group's hits and total and those of all groups.
_FORMS = np.array(
    [[[1, 0, 0, 0], [0, 1, 0, 0]], [[-1, 0, 1, 0], [0, -1, 0, 1]], [[0, -1, 0, 1], [0, 0, 0, 1]]]
)


class Ratio(NamedTuple):
    rate: float
    size: float  # the number of equal units that its own are worth
    counts: tuple[int, int] | None  # the hits and the samples, if these are rows of equal weight
    errors: np.ndarray  # the inner product of two ratios' errors is their covariance

    def bounds(self, risk: float) -> tuple[float, float]:
        if self.counts:
            return rate_bounds(*self.counts, risk)
        unseen, variance = self.unseen(risk), self.errors @ self.errors
        below = _width(unseen * self.rate, (1 - unseen) * variance, risk)
        above = _width(unseen * (1 - self.rate), (1 - unseen) * variance, risk)
        return max(0.0, self.rate - below), min(1.0, self.rate + above)

    def unseen(self, risk: float) -> float:
        """The largest share of the population that so few units may have missed altogether."""
        return 1 - risk ** (1 / self.size) if self.size else 1.0


def ratios(tallies: list[Tensor]) -> list[tuple[Ratio, ...]]:
    """For each cell of `counting.tally`: its group's rate, the others' rate, and their share."""
    stacked = torch.stack(tallies).flatten(2)
    sums, products = stacked.sum(0).T[:, :20].split([4, 16], 1)
    squares, axes = torch.linalg.eigh(products.view(-1, 4, 4))
    roots, longest = axes * squares.relu().sqrt()[:, None], stacked.amax(0).T[:, 20:23]
    return [
        tuple(_ratio(_FORMS[at] @ own, _FORMS[at] @ root, most[at]) for at in range(3))
        for own, root, most in zip(sums.numpy(), roots.numpy(), longest.tolist(), strict=True)
    ]


def gap_bounds(own: Ratio, others: Ratio, share: Ratio, risk: float) -> tuple[float, float]:
    """On a group's rate minus the overall rate: the others' `share` times the rates' difference."""
    shares = share.bounds(NUISANCE_SHARE * risk)
    risk *= 1 - NUISANCE_SHARE
    lower, upper = -_largest_difference(others, own, risk), _largest_difference(own, others, risk)
    return min(one * lower for one in shares), max(one * upper for one in shares)


def _ratio(sums: np.ndarray, roots: np.ndarray, longest: float) -> Ratio:
    (hits, total), (each, sizes) = sums, roots  # the roots stand in for the units' own counts
    if total <= 0:
        return Ratio(0.0, 0, (0, 0), 0 * sizes)
    rate = float(min(1.0, max(0.0, hits / total)))
    errors = (each - rate * sizes) / total
    size = float(total / max(longest, sizes @ sizes / total))  # Kish's, for weighted rows
    binomial = math.isclose(errors @ errors * size, rate * (1 - rate), rel_tol=1e-6, abs_tol=1e-9)
    exact = not longest and binomial and math.isclose(size, round(size), rel_tol=1e-6)
    return Ratio(rate, size, (round(rate * size), round(size)) if exact else None, errors)


def _largest_difference(high: Ratio, low: Ratio, risk: float) -> float:
    if high.counts and low.counts:
        return largest_difference(*high.counts, *low.counts, risk)
    errors, unseen = high.errors - low.errors, (high.unseen(risk), low.unseen(risk))
    reach = unseen[0] * (1 - high.rate) + unseen[1] * low.rate
    return min(1.0, high.rate - low.rate + _width(reach, (1 - min(unseen)) * errors @ errors, risk))


def _width(reach: float, variance: float, risk: float) -> float:
    """As in Bernstein's inequality. The unseen units could move the estimate by `reach`.

    So units that happen to agree prove no more than as many single samples would.
    """
    return reach / 2 + math.sqrt(reach**2 / 4 + special.ndtri(risk) ** 2 * variance)
