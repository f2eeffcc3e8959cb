"""Estimates of the constraints' values on all the data, from their values on batches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.constraints.layout import Layout

_MIN_GAIN = 0.1
_MOMENT_GAIN = 0.05


class Tracked(NamedTuple):
    values: Tensor
    change: Tensor  # since the last batch
    gain: Tensor  # near 1 for an entry without noise


class ConstraintTracker(Stateful):
    """A moving average for each entry, with the gain of a Kalman filter.

    The gain is 1 - R/S, where S is the variance of the innovations and R that of the sampling
    noise. Second differences cancel the smooth drift of the true value and have variance 6 R. So a
    noise-free constraint is followed without lag, and so is a noisy one that swings by more than
    its noise. Lag there would make the multipliers oscillate.
    """

    def __init__(self, like: Tensor) -> None:
        # Rows: estimate, last value, last difference, 6 R, S, mean weight.
        self.rows = like.new_zeros(6, 0)

    def update(self, layout: Layout, values: Tensor, weight: Tensor) -> Tracked:
        """Take in a batch. An entry with weight 0 is left as it was."""
        if self.rows.shape[1] < layout.size:
            self.rows = torch.stack([layout.pad(row) for row in self.rows])
        estimate, last, last_difference, roughness, surprise, mean_weight = self.rows.unbind()
        first = mean_weight == 0
        mean_weight = torch.where(first, weight, mean_weight.lerp(weight, _MOMENT_GAIN))
        # The constraint is on the mean over samples, so a batch counts by its samples.
        value = values * weight / mean_weight
        difference = (value - last).masked_fill_(first, 0.0)
        innovation = (value - estimate).masked_fill_(first, 0.0)
        roughness = roughness.lerp((difference - last_difference).square_(), _MOMENT_GAIN)
        surprise = surprise.lerp(innovation.square(), _MOMENT_GAIN)
        lag = (roughness / (6 * surprise)).nan_to_num_(0.0).clamp_max_(1 - _MIN_GAIN)
        lag = layout.pooled(lag)
        for block in layout.blocks:
            # An entry that comes up once an epoch has no recent past to average.
            if block.indexed:
                lag[block.span] = 0.0
        filtered = value.addcmul(lag, innovation, value=-1)
        rows = torch.stack([filtered, value, difference, roughness, surprise, mean_weight])
        self.rows = torch.where(weight > 0, rows, self.rows)
        change = (self.rows[0] - estimate).masked_fill_(first, 0.0)
        return Tracked(self.rows[0], change, 1 - lag)
