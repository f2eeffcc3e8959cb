"""An adaptive upper bound on each multiplier, as in a safeguarded augmented Lagrangian."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.tuning import Tuning

EVERY = 4  # steps between two updates


class Ceiling(Entrywise):
    """Rises only while the violation's trend would not reach 0 by the end of the run.

    A noisy bound that has never been met may be one that only learning can reach, and a large
    multiplier would not hasten that. So its ceiling starts low.

    Attributes:
        never_met: 1 for the inequalities that have been violated from the start, else 0.
        growth: the factor by which each entry's ceiling has risen, at least 1.
        level: the values' mean over the last quarter of the run.
        lagged: the same mean of `level`. Their difference shows the trend.
        forecast: the violation that the trend leads to, over a typical value; from -1 to 1.
    """

    _saved = declare("level lagged", unmet="never_met", lifts="growth", outlook="forecast")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.never_met = self.growth = self.level = self.lagged = self.forecast = like

    def follow(self, layout: Layout, values: Tensor, multipliers: Tensor) -> None:
        violated = layout.inequality & ~layout.indexed & (values > 0) & (multipliers == 0)
        self.never_met, self.level, self.lagged = (
            torch.cat([old, new[len(old) :]])
            for old, new in (
                (self.never_met, violated.to(values)),
                (self.level, values),
                (self.lagged, values),
            )
        )
        self.growth, self.forecast = layout.pad(self.growth, 1.0), layout.pad(self.forecast)

    def update(
        self,
        layout: Layout,
        means: Tensor,
        sizes: Tensor,
        saturated: Tensor,
        exact: Tensor,
        schedule: Schedule,
    ) -> None:
        """`saturated` are the entries whose multiplier is at its ceiling."""
        tuning, lr_ratio = self._tuning, schedule.lr_ratio
        span = min(max(tuning.window * schedule.count, 2 * EVERY), tuning.longest_wait)
        self.level = self.level.lerp(means, EVERY / span)
        self.lagged = self.lagged.lerp(self.level, EVERY / span)
        # Trust the trend less as the run goes on: a value may be falling only because its
        # multiplier rose. Under a scheduler, `lr` shows how much of the run is left.
        early = min(1.0, tuning.longest_wait / max(schedule.count, 1)) ** 2
        early = max(early, lr_ratio**2) if lr_ratio < 1 else early
        # A value that falls as 1 / √steps ends where its present trend leads in twice the steps so
        # far. A falling lr means that the run will end sooner.
        ahead = 1 + 2 / tuning.window * lr_ratio**2 * early
        forecast = self.lagged.lerp(self.level, 1 + ahead)
        forecast = forecast.where(layout.inequality, forecast * self.level.sign())
        self.forecast = layout.pooled((forecast / sizes).nan_to_num_(0.0).clamp_(-1, 1))
        # Learning has plateaus, so at first it is enough if the trend removes half the violation.
        tolerated = self.never_met * (early * lr_ratio / 2)
        short = (self.forecast - tolerated) / (1 - tolerated)
        # Slow progress is expected during a warm-up.
        saturated = saturated & ~(schedule.warming & (self.never_met > 0))
        fast_rate = math.log(tuning.max_growth) * min(1 / 4, EVERY / (span * lr_ratio))
        # Once the constraint outweighs the loss, grow only linearly, as dual ascent would.
        low = self._factors(schedule.count) < tuning.ceiling / 2
        pace = torch.where(low, fast_rate, EVERY / max(schedule.count, tuning.memory))
        change = torch.where(short > 0, short * saturated, short * early).mul_(pace).exp_()
        self.growth = (self.growth * change).clamp_min_(1)
        met = self.never_met * ((self.level < 0) | exact)
        self.never_met, self.growth = self.never_met - met, self.growth.masked_fill(met > 0, 1)

    def limits(self, units: Tensor, count: int) -> Tensor:
        """`units` are the multipliers at which each entry's gradient is as long as the loss's."""
        return self._factors(count) * units

    def _factors(self, count: int) -> Tensor:
        tuning = self._tuning
        patient = min(tuning.ceiling, math.sqrt((count + EVERY) / tuning.patience))
        return (tuning.ceiling + (patient - tuning.ceiling) * self.never_met) * self.growth
