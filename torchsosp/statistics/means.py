"""Asymptotic bounds on a mean, from the spread of independent chunks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchsosp.linalg import to_array

FEWEST_CHUNKS = 5  # each with a mean of many rows
FEWEST_ROWS = 30  # nothing limits an unseen value, and so many seldom miss a tenth of the data
_FEWEST_EFFECTIVE = 3  # one chunk may outweigh all the others
_ROUNDING = 1e-7  # relative: a smaller error is that of the arithmetic
_HEAVY = 0.5  # skewness of the mean; 1 if a single chunk makes all the spread
_CONSTANT_NOTE = (
    "Every chunk gave the same value, which shows no sampling error: the chunks may be one and the "
    "same, or an event too rare to be in them. For a rate, use RateBound or EverySample. For a "
    "value of the weights alone, use a function without arguments."
)
_HEAVY_NOTE = (
    "A few chunks make most of the spread. With heavy tails the bounds cannot be relied on: clip "
    "the values, or bound a rate."
)


class Mean(NamedTuple):
    """For each entry. The bounds are infinite if too few chunks had it."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    note: str


def too_few(count: int, fewest: int) -> str:
    units = "chunks" if fewest == FEWEST_CHUNKS else "rows or sequences"
    return (
        f"Too few {units}: a mean over {count} cannot be bounded. That takes {fewest} or more, "
        "drawn at random, and no one or two of them may outweigh the rest."
    )


def student(degrees: Tensor | float, risk: float) -> Tensor:
    """The upper quantile of Student's distribution."""
    quantile = special.stdtrit(to_array(torch.as_tensor(degrees, device="cpu")), risk)
    return -torch.as_tensor(quantile, device="cpu")


def mean_bounds(values: Tensor, weights: Tensor, risk: float, fewest: int) -> Mean:
    """From the values of independent rows or sequences, or of whole chunks, on the CPU.

    Student's interval is widened by Cornish and Fisher's term for skewness. A sample that lacks
    the rare large values looks both too low and too symmetric, so each chunk is granted a
    skewness of 1, and what the sample shows counts several times.
    """
    shares = (weights / weights.sum(0)).nan_to_num(0.0)
    estimate, effective = (shares * values).sum(0), 1 / shares.square().sum(0)
    terms = shares * (values - estimate) / (1 - shares).sqrt()
    error = terms.square().sum(0).sqrt()
    skewness = (terms / error).pow(3).sum(0).nan_to_num(0.0)
    counts = (weights > 0).sum(0)
    enough = (counts >= fewest) & (effective >= _FEWEST_EFFECTIVE)
    constant = enough & (error <= _ROUNDING * estimate.abs())
    known = enough & ~constant
    quantile = student(effective.where(known, 2) - 1, risk)

    def width(shown: Tensor) -> Tensor:
        allowed = effective.rsqrt() + 2 * shown / (1 - shown).square()
        widened = quantile + allowed * (2 * quantile.square() + 1) / 6
        return (widened * error).where(known, math.inf)

    lower, upper = estimate - width((-skewness).relu()), estimate + width(skewness.relu())
    notes = [too_few(int(counts[~enough].min()), fewest)] if not enough.all() else []
    notes += [_CONSTANT_NOTE] if constant.any() else []
    notes += [_HEAVY_NOTE] if (known & (skewness.abs() > _HEAVY)).any() else []
    return Mean(estimate.where(counts > 0, math.nan), lower, upper, " ".join(notes))
