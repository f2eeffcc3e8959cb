"""Estimates of the constraints' values on all the data, from their values on batches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.layout import Layout

_MIN_GAIN = 0.1
_MOMENT_GAIN = 0.05


class Tracked(NamedTuple):
    values: Tensor
    change: Tensor  # since the last batch
    gain: Tensor  # near 1 for an entry without noise
    seen: Tensor | None  # which entries this batch had; None if it had them all


def where_seen(seen: Tensor | None, new: Tensor, old: Tensor | float) -> Tensor:
    return new if seen is None else torch.where(seen, new, old)


class ConstraintTracker(Stateful):
    """A moving average for each entry, with the gain of a Kalman filter.

    The gain is 1 - R/S, where S is the variance of the innovations and R that of the sampling
    noise. Second differences cancel the smooth drift of the true value and have variance 6 R. So a
    noise-free constraint is followed without lag, and so is a noisy one that swings by more than
    its noise. Lag there would make the multipliers oscillate.
    """

    _saved = declare("rows started")

    def __init__(self, like: Tensor) -> None:
        # Rows: estimate, last value, last difference, 6 R, S, mean weight.
        self.rows = [like.new_zeros(0)] * 6
        self.started = False  # every entry has been seen

    @property
    def estimate(self) -> Tensor:
        return self.rows[0]

    def noise(self, layout: Layout) -> Tensor:
        """The standard deviation of one batch's values."""
        return (layout.pad(self.rows[3]) / 6).sqrt_()

    def update(self, layout: Layout, values: Tensor, weight: Tensor) -> Tracked:
        """Take in a batch. An entry with weight 0 is left as it was."""
        if self.rows[0].numel() < layout.size:
            self.rows, self.started = [layout.pad(row) for row in self.rows], False
        estimate, last, last_difference, roughness, surprise, mean_weight = self.rows
        known = None if self.started else mean_weight > 0
        mean_weight = where_seen(known, mean_weight.lerp(weight, _MOMENT_GAIN), weight)
        # The constraint is on the mean over samples, so a batch counts by its samples.
        value = (values * weight).div_(mean_weight)
        difference = where_seen(known, value - last, 0.0)
        innovation = where_seen(known, value - estimate, 0.0)
        bend = difference - last_difference
        roughness = roughness.lerp(bend.mul_(bend), _MOMENT_GAIN)
        surprise = surprise.lerp(innovation * innovation, _MOMENT_GAIN)
        lag = (roughness / surprise).div_(6).nan_to_num_(0.0).clamp_max_(1 - _MIN_GAIN)
        lag = layout.pooled(lag)
        for block in layout.blocks:
            # An entry that comes up once an epoch has no recent past to average.
            if block.indexed:
                lag[block.span] = 0.0
        filtered = value.addcmul(lag, innovation, value=-1)
        seen = None if bool(weight.all()) else weight > 0
        rows = [filtered, value, difference, roughness, surprise, mean_weight]
        self.rows = [where_seen(seen, *pair) for pair in zip(rows, self.rows, strict=True)]
        self.started = self.started or bool(self.rows[-1].all())
        change = where_seen(known, self.rows[0] - estimate, 0.0)
        return Tracked(self.rows[0], change, torch.rsub(lag, 1), seen)
