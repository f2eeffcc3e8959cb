"""Asymptotic bounds on a mean, from the spread of independent chunks."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchsosp.linalg import to_array
from torchsosp.statistics.counts import rate_bounds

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
_SCARCE_NOTE = (
    f"An entry that is in fewer than {FEWEST_CHUNKS} chunks, or mostly in one or two, cannot be "
    f"bounded. Split the data at random into at least {FEWEST_CHUNKS}; 20 or more are better."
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
    heavy_tailed: Tensor
    notes: list[str]

    def note(self) -> str:
        return " ".join(self.notes)


def too_few_rows(count: int) -> str:
    return f"A mean of {count} rows or sequences cannot be bounded: that takes {FEWEST_ROWS}."


def student(degrees: Tensor | float, risk: float) -> Tensor:
    """The upper quantile of Student's distribution."""
    return -torch.as_tensor(
        special.stdtrit(to_array(torch.as_tensor(degrees, device="cpu")), risk), device="cpu"
    )


def mean_bounds(values: Tensor, weights: Tensor, risk: float, by_chunks: bool = False) -> Mean:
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
    fewest = FEWEST_CHUNKS if by_chunks else FEWEST_ROWS
    enough = ((weights > 0).sum(0) >= fewest) & (effective >= _FEWEST_EFFECTIVE)
    constant = enough & (error <= _ROUNDING * estimate.abs())
    known = enough & ~constant
    quantile = student(effective.where(known, 2) - 1, risk)

    def width(shown: Tensor) -> Tensor:
        allowed = effective.rsqrt() + 2 * shown / (1 - shown).square()
        widened = quantile + allowed * (2 * quantile.square() + 1) / 6
        return (widened * error).where(known, math.inf)

    floor = _rare_event_widths(values, weights, risk)
    lower = estimate - width((-skewness).relu()).maximum(floor)
    upper = estimate + width(skewness.relu()).maximum(floor)
    estimate = estimate.where(weights.sum(0) > 0, math.nan)
    heavy = known & (skewness.abs() > _HEAVY)
    scarce = _SCARCE_NOTE if by_chunks or len(values) >= fewest else too_few_rows(len(values))
    notes = {_CONSTANT_NOTE: constant, scarce: ~enough, _HEAVY_NOTE: heavy}
    return Mean(estimate, lower, upper, heavy, [note for note, one in notes.items() if one.any()])


def _rare_event_widths(values: Tensor, weights: Tensor, risk: float) -> Tensor:
    """A rate with few events shows little spread or none, but its values lie on a lattice."""
    seen, widths = weights > 0, torch.zeros_like(values[0])
    events = weights * (values - values.masked_fill(~seen, math.inf).amin(0)).nan_to_num(0, 0, 0)
    whole = ((events - events.round()).abs() <= 1e-6 * weights) & (weights == weights.round())
    for entry in ((whole & (events <= weights + 0.5)).all(0) & seen.any(0)).nonzero():
        hits, count = (round(float(part[:, entry].sum())) for part in (events, weights))
        if hits:  # tiny units look like no events at all
            lower, upper = rate_bounds(hits, count, risk)
            widths[entry] = max(upper - hits / count, hits / count - lower)
    return widths
