"""How high a multiplier may rise."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.tuning import Tuning

EVERY = 4  # steps between two updates


class Ceiling(Stateful):
    """Rises only while the violation is not falling fast enough to vanish in time.

    A noisy bound that has never been met may be one that only learning can reach, and a large
    multiplier would not hasten that. So its ceiling starts low.

    Attributes:
        unmet: 1 for the inequalities that have been violated from the start, else 0.
        lifts: a factor for each entry, at least 1.
        level: the values' mean over the last quarter of the run.
        lagged: the same mean of `level`. Their difference shows the trend.
        outlook: the violation that the trend leads to, over a typical value; from -1 to 1.
    """

    _saved = declare("unmet lifts level lagged outlook")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.unmet = self.lifts = self.level = self.lagged = self.outlook = like

    def follow(self, layout: Layout, values: Tensor, multipliers: Tensor) -> None:
        unmet = (layout.inequality & ~layout.indexed & (values > 0) & (multipliers == 0)).to(values)
        self.unmet, self.level, self.lagged = (
            torch.cat([old, new[len(old) :]])
            for old, new in ((self.unmet, unmet), (self.level, values), (self.lagged, values))
        )
        self.lifts, self.outlook = layout.pad(self.lifts, 1.0), layout.pad(self.outlook)

    def update(
        self,
        layout: Layout,
        means: Tensor,
        sizes: Tensor,
        pressed: Tensor,
        exact: Tensor,
        schedule: Schedule,
    ) -> None:
        """`pressed` are the entries that the ceiling holds back."""
        tuning, lr_ratio = self._tuning, schedule.lr_ratio
        span = min(max(tuning.window * schedule.count, 2 * EVERY), tuning.longest_wait)
        self.level = self.level.lerp(means, EVERY / span)
        self.lagged = self.lagged.lerp(self.level, EVERY / span)
        # Patience runs out, as a value may be falling only because its multiplier rose. A scheduler
        # tells how much of the run is left.
        early = min(1.0, tuning.longest_wait / max(schedule.count, 1)) ** 2
        early = max(early, lr_ratio**2) if lr_ratio < 1 else early
        # A value that falls as 1 / √steps ends where its present trend leads in twice the steps so
        # far. A falling lr tells that the run will end sooner.
        ahead = 1 + 2 / tuning.window * lr_ratio**2 * early
        forecast = self.lagged.lerp(self.level, 1 + ahead)
        forecast = forecast.where(layout.inequality, forecast * self.level.sign())
        self.outlook = layout.pooled((forecast / sizes).nan_to_num_(0.0).clamp_(-1, 1))
        # Learning has plateaus, so at first it is enough if the trend removes half the violation.
        excused = self.unmet * (early * lr_ratio / 2)
        short = (self.outlook - excused) / (1 - excused)
        pressed = pressed & ~(schedule.warming & (self.unmet > 0))  # slow progress is expected then
        hurried = math.log(tuning.lift) * min(1 / 4, EVERY / (span * lr_ratio))
        # Once the loss has little say, it grows in proportion to the steps, as under dual ascent.
        low = self._factors(schedule.count) < tuning.ceiling / 2
        pace = torch.where(low, hurried, EVERY / max(schedule.count, tuning.memory))
        change = torch.where(short > 0, short * pressed, short * early).mul_(pace).exp_()
        self.lifts = (self.lifts * change).clamp_min_(1)
        met = self.unmet * ((self.level < 0) | exact)
        self.unmet, self.lifts = self.unmet - met, self.lifts.masked_fill(met > 0, 1)

    def limits(self, units: Tensor, count: int) -> Tensor:
        """`units` are the multipliers at which each entry matches the loss."""
        return self._factors(count) * units

    def _factors(self, count: int) -> Tensor:
        tuning = self._tuning
        patient = min(tuning.ceiling, math.sqrt((count + EVERY) / tuning.patience))
        return (tuning.ceiling + (patient - tuning.ceiling) * self.unmet) * self.lifts
