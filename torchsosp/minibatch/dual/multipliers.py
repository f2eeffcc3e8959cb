"""The dual update: proportional and integral control, scaled for each constraint entry."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.dual.approach import Approach
from torchsosp.minibatch.dual.ceiling import EVERY, Ceiling
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.dual.reach import Reach, Warn, Window
from torchsosp.minibatch.dual.tracking import StrictOffsets, Tracker, coverage_of
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.tuning import Tuning

_FIRST_GAIN = 0.1  # of a noisy entry
_MOST_GAIN = 0.5  # of an `index=` entry, which is updated seldom
_AT_LIMIT = 0.999  # of the limit, which allows for rounding
_ACTIVE_SHARE = 1e-4  # of a matrix multiplier's largest eigenvalue
_CLEAR = 0.25  # of a typical value: a forecast this far from 0 is about three standard errors
_LONGER = 10.0  # such an entry keeps its dual step size until lr is this much lower


class Leverage(NamedTuple):
    """All that the dual update knows of the primal steps, with a number for each entry."""

    units: Tensor  # the multiplier at which the entry's gradient is as long as the loss's
    peaks: Tensor  # the largest units so far, as they vanish at the loss's own minimum
    max_penalties: Tensor | None = None  # the largest penalties at which the steps are stable
    projected_share: Tensor | float = 1.0  # below 1, the projection was cut short


class Dual(Entrywise):
    """y = project(λ + ρ c) and λ ← λ + gain (y - λ), with ρ = (|λ| + unit / 2) / size of c.

    An entry's unit is the multiplier at which its gradient is as long as the loss's. It is "exact"
    if its value does not depend on the batch, and "noisy" otherwise.

    So λ changes by a bounded share of itself, however far away the bound is. A step follows the
    gradient of f + yᵀc. For a noisy entry, c is the mean over earlier batches: with this batch's
    own noise in y, the step would also penalize the value's variance.

    Attributes:
        target, penalties: the last y and ρ.
        limit: no multiplier rises beyond it.
    """

    _saved = declare("strict tracker approach ceiling reach target penalties limit")
    _common = ("limit",)

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.tracker, self.strict = Tracker(like, tuning), StrictOffsets(like, tuning)
        self.approach, self.ceiling = Approach(like, tuning), Ceiling(like, tuning)
        self.reach = Reach(like, tuning)
        self.target = self.penalties = self.limit = like

    @property
    def penalty(self) -> float:
        return float(self.penalties.max()) if len(self.penalties) else 0.0

    @property
    def has_exact(self) -> bool:
        """Whether any entry is the same whatever the batch."""
        return bool(self.tracker.exact_blocks)

    def follow(self, layout: Layout, readings: Readings, multipliers: Tensor) -> bool:
        """Make room for new constraints, and say whether there were any."""
        self.tracker.follow(layout)
        known = self.target.shape[0]
        if known == layout.size:
            return False
        self.approach.follow(layout, readings.driving)
        self.ceiling.follow(layout, readings.driving, multipliers)
        self.reach.follow(layout)
        self.target = torch.cat([self.target, multipliers[known:]])
        self.penalties, self.limit = layout.pad(self.penalties), layout.pad(self.limit)
        return True

    def applied(
        self,
        layout: Layout,
        readings: Readings,
        multipliers: Tensor,
        leverage: Leverage,
        steps: int,
    ) -> Tensor:
        """The y for a batch or a part of one, after so many `steps`. No state changes."""
        tracker = self.tracker
        # The constraint is on the mean over samples, so a batch counts by its samples.
        shares = (readings.weight / tracker.mean_weight).nan_to_num_(0.0, 1.0)
        if not tracker.any_immediate:
            return self.target * shares
        seen = readings.weight.sign()
        coverage = coverage_of(layout, seen)
        present, _ = self._target(layout, multipliers, readings.driving, leverage, coverage, steps)
        seen = seen if coverage is None else seen * coverage
        return torch.where(tracker.immediate, present * seen, self.target * shares)

    def update(
        self,
        layout: Layout,
        readings: Readings,
        multipliers: Tensor,
        leverage: Leverage,
        schedule: Schedule,
    ) -> Tensor:
        """Take in a whole batch. Returns the next λ."""
        if not layout.size:
            return multipliers
        tuning, tracker = self._tuning, self.tracker
        self.strict.learn(readings)
        seen = readings.weight.sign()
        means, coverage = tracker.update(layout, readings, seen), coverage_of(layout, seen)
        eased = self.approach.eased(means, tracker.exact) if self.has_exact else means
        self.reach.add(eased, seen)
        if schedule.count % EVERY == 0:
            self._renew_limit(layout, eased, leverage, coverage, schedule)
        self.target, self.penalties = self._target(
            layout, multipliers, means, leverage, coverage, schedule.count
        )
        # Lower the dual step size along with lr, or λ would drift with the noise while the weights
        # hardly move. Do so later for an entry whose value is clearly not 0.
        slowing = min(1.0, 2 * schedule.lr_ratio)
        gain = seen * (slowing * _noisy_gain(schedule.count, tuning))
        if slowing < 1:
            off_target = self.ceiling.forecast.abs() > _CLEAR
            gain = torch.where(off_target, gain * min(_LONGER, 1 / slowing), gain)
        if self.has_exact:
            self.approach.advance(schedule.lr_ratio)
            gain = gain.where(
                ~tracker.exact, seen * leverage.projected_share * slowing * tuning.slow_gain
            )
        if coverage is not None:
            gain.mul_(coverage).clamp_max_(_MOST_GAIN)
        return multipliers.lerp(self.target, gain)

    def watch(
        self,
        layout: Layout,
        weight: Tensor,
        multipliers: Tensor,
        leverage: Leverage,
        schedule: Schedule,
        warn: Warn,
    ) -> Tensor:
        """At the end of a window, look for bounds that are out of reach. Returns λ."""
        if not layout.size or not (schedule.window_length or schedule.ending):
            return multipliers
        exact = self.tracker.exact
        # A violation at about its price is what the user asked for.
        unpriced = multipliers.abs() < layout.prices(multipliers) / 2
        far_from_feasible = exact & (leverage.projected_share < 1) & unpriced
        steps, coverage = schedule.count + 1 - schedule.window, coverage_of(layout, weight.sign())
        window = Window(
            steps=steps,
            summed=weight.new_tensor(steps) if coverage is None else coverage.clamp_min(steps),
            end=schedule.count + 1,
            multipliers=multipliers,
            saturated=(self._saturated(layout) & unpriced) | far_from_feasible,
            units=leverage.peaks,
            far_from_feasible=far_from_feasible,
            noise=self.tracker.mean_square.sqrt().where(unpriced & ~exact, math.inf),
        )
        if schedule.ending:
            self.reach.warn_of_unmet(layout, window, warn)
        if not schedule.window_length:
            return multipliers
        if schedule.settled and bool(window.saturated.any()) and not self.reach.unreachable(layout):
            schedule.measure_soon(curvature=False)  # the units may have grown with the multiplier
        return self.reach.judge(layout, window, warn)

    def held(self, layout: Layout, weight: Tensor, multipliers: Tensor) -> Tensor:
        """λ as a batch with these weights would apply it."""
        seen = weight.sign()
        coverage = coverage_of(layout, seen)
        return multipliers * (seen if coverage is None else seen * coverage)

    def exact_excess(self, layout: Layout, values: Tensor) -> Tensor:
        """How far the exact entries violate the bounds of this step; 0 for the others."""
        exact = self.tracker.exact
        return layout.excess(self.approach.eased(values, exact)) * exact

    def stiffness(self, layout: Layout, multipliers: Tensor) -> Callable[[Tensor], Tensor]:
        """Products with ρ on the entries and eigenvectors that are active."""
        frame = layout.frame(multipliers)
        sizes = frame.diagonalized.abs()
        active = (sizes > _ACTIVE_SHARE * layout.pooled(sizes)) | layout.equality
        return frame.weighing(self.penalties * frame.paired(active, torch.logical_and))

    def _saturated(self, layout: Layout) -> Tensor:
        """The entries whose y was clipped to the limit in the last step."""
        return (layout.pooled(self.target.abs()) > _AT_LIMIT * self.limit) & (self.limit > 0)

    def _renew_limit(
        self,
        layout: Layout,
        means: Tensor,
        leverage: Leverage,
        coverage: Tensor | None,
        schedule: Schedule,
    ) -> None:
        sizes, saturated = layout.pooled(self.tracker.mean_square).sqrt(), self._saturated(layout)
        unreachable, saturated = self.reach.unreachable(layout), saturated & ~layout.indexed
        for block in unreachable:
            saturated[block.span] = False
        self.ceiling.update(layout, means, sizes, saturated, self.tracker.exact, schedule)
        self.limit = self.ceiling.limits(self._shared(leverage.peaks, coverage), schedule.count)
        for block in unreachable:
            self.limit[block.span] = torch.finfo(self.limit.dtype).tiny  # it stays where it is

    def _shared(self, units: Tensor, coverage: Tensor | None) -> Tensor:
        """Divide the units among `index=` entries, but cap that: rare updates need a larger ρ."""
        return units if coverage is None else units / coverage.clamp_max(self._tuning.memory)

    def _target(
        self,
        layout: Layout,
        multipliers: Tensor,
        values: Tensor,
        leverage: Leverage,
        coverage: Tensor | None,
        steps: int,
    ) -> tuple[Tensor, Tensor]:
        """y and ρ. A matrix has one penalty and limit, which keeps y in the cone."""
        tuning, exact = self._tuning, self.tracker.exact
        size = layout.pooled(self.tracker.mean_square).sqrt()
        if self.has_exact:
            values = self.approach.eased(values, exact)
            size = torch.where(exact, layout.pooled(values.abs()), size)
        held = layout.pooled(multipliers.abs())
        penalties = held.add(self._shared(leverage.units, coverage), alpha=tuning.floor).div_(size)
        if leverage.max_penalties is not None:
            penalties = penalties.minimum(leverage.max_penalties)
        wanted = layout.project(multipliers.addcmul(penalties.nan_to_num_(0.0, 0.0), values))
        if coverage is not None:
            # A ceiling would hardly see an `index=` entry. So beyond the limit, its λ rises by as
            # much in one update as it would under dual ascent in all the steps since its last.
            gain = (coverage * _noisy_gain(steps, tuning)).clamp_max_(_MOST_GAIN)
            held = held * (1 + layout.indexed * coverage / (max(steps, tuning.memory) * gain))
        limit = self.limit.maximum(held)
        if layout.priced:
            limit = limit.minimum(layout.prices(limit))
        if layout.matrices:
            kept = (limit / layout.pooled(wanted.abs())).nan_to_num_(1.0).clamp_max_(1)
            return wanted * kept, penalties
        return wanted.clamp_(-limit, limit), penalties


def _noisy_gain(count: int, tuning: Tuning) -> float:
    """The dual step size: large at first, as a run may be short, and then as 1 / steps."""
    return max(tuning.least_gain, min(_FIRST_GAIN, tuning.memory / 2 / (count + 1)))
