"""Bounds from counts of independent samples, which are valid at any sample size."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

NUISANCE_SHARE = 0.05  # of the risk, for what only has to be known roughly
_CELLS = 256
_TERMS_FOR_A_TAIL = 20  # a binomial tail costs as much as about so many of its terms


def rate_bounds(hits: int, count: int, risk: float) -> tuple[float, float]:
    """Clopper and Pearson's interval for a rate, which is exact at any sample size.

    Args:
        hits: the samples that have the event.
        count: all the samples.
        risk: the chance that the lower bound is wrong, and the same for the upper one.

    Returns:
        The lower and the upper bound.

    Example:
        >>> import torchsosp as sosp
        >>> lower, upper = sosp.rate_bounds(hits=0, count=100, risk=0.05)
        >>> lower, round(upper, 4)
        (0.0, 0.0295)
    """
    if not (0 <= hits <= count and 0 < risk < 1):
        raise ValueError(
            f"Invalid hits={hits!r}, count={count!r} or risk={risk!r}: give 0 <= hits <= count, "
            "and a risk between 0 and 1."
        )
    lower = special.betaincinv(hits, count - hits + 1, risk) if hits else 0.0
    upper = 1 - special.betaincinv(count - hits, hits + 1, risk) if hits < count else 1.0
    return float(lower), float(upper)


def quantile_ranks(count: int, exceptions: float, risk: float) -> tuple[int, int]:
    """Places among the samples, from the largest, that bound the quantile 1 - `exceptions`.

    The lower bound comes first. A place outside range(count) stands for an infinite bound.
    """
    at_most = special.bdtr(np.arange(count + 1), count, exceptions)  # samples above the quantile
    return int(np.searchsorted(at_most, 1 - risk)), int(np.searchsorted(at_most, risk, "right")) - 1


@lru_cache(maxsize=8)  # both sides and both of two groups ask for the same
def largest_difference(hits: int, count: int, other_hits: int, others: int, risk: float) -> float:
    """The largest p - q under which a difference as low as the observed one has a chance `risk`.

    A wide box holds the two rates. That chance falls with p and rises with q, so one corner
    decides for each whole cell of the box.
    """
    p, q = (
        np.linspace(*rate_bounds(*counts, NUISANCE_SHARE * risk / 4), _CELLS + 1)
        for counts in ((hits, count), (other_hits, others))
    )
    if not (count and others):
        return float(p[-1] - q[0])
    spread = math.ceil(6 * math.sqrt(others * min(q[-1], 1 - q[0]))) + 6
    first, last = math.floor(others * q[0]) - spread, math.ceil(others * q[-1]) + spread
    outcomes = np.arange(max(first, 0), min(last, others) + 1)
    masses = _masses(outcomes, others, q[1:, None])
    limits = hits + (outcomes - other_hits) * count // others
    limits, starts = np.unique(limits, return_index=True)  # few, where one group is much smaller
    masses = np.add.reduceat(masses, starts, 1)
    chances = _cumulative(limits, count, p[:-1, None]) @ masses.T + (1 - masses.sum(1))
    differences = p[1:, None] - q[:-1]
    return float(differences.max(where=chances > (1 - NUISANCE_SHARE) * risk, initial=-1))


def _masses(outcomes: np.ndarray, count: int, rates: np.ndarray) -> np.ndarray:
    ways = -np.log(count + 1) - special.betaln(outcomes + 1, count - outcomes + 1)
    # At a rate of 0 or 1 the logarithm is finite, so that it vanishes beside a count of 0.
    hit, miss = (np.log(np.maximum(x, np.finfo(float).tiny)) for x in (rates, 1 - rates))
    return np.exp(ways + outcomes * hit + (count - outcomes) * miss)


def _cumulative(limits: np.ndarray, count: int, rates: np.ndarray) -> np.ndarray:
    """The chance of at most each of the ascending `limits`."""
    inside = limits.clip(0, count)
    if inside[-1] - inside[0] > _TERMS_FOR_A_TAIL * len(limits):
        return np.where(limits < 0, 0, special.bdtr(inside, count, rates))
    terms = _masses(np.arange(inside[0], inside[-1] + 1), count, rates)
    terms[:, :1] = special.bdtr(inside[0], count, rates)
    return np.where(limits < 0, 0, terms.cumsum(1)[:, inside - inside[0]])
