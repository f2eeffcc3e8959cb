"""How high a multiplier may rise, and noticing a bound that is out of reach."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Block, Layout
from torchsosp.minibatch.tracking import Tracked
from torchsosp.minibatch.tuning import Tuning

_SIGNIFICANT = 3.0  # standard errors


class Window(NamedTuple):
    """The end of a window of steps. The tensors have one number for each entry."""

    steps: int
    multipliers: Tensor
    pressed: Tensor  # whether the multiplier is at its limit
    units: Tensor  # see `Sensitivity`
    distant: Tensor  # whether the projection cannot get there
    noise: Tensor  # one batch's typical value; infinite where only `pressed` should count


class _Record(NamedTuple):
    """Of one constraint, when it last made progress."""

    violation: float = math.inf
    multiplier: float = 0.0  # the largest
    lift: float = 1.0
    windows: float = 0  # since then
    strikes: float = 0


class Ceiling(Stateful):
    """In the largest units that `Sensitivity` has found, as they vanish at the loss's own minimum.

    A noisy bound that has never been met may be one that only learning can reach, and a large
    multiplier would not hasten that. Its ceiling starts low, and rises with time and as `lr` falls.
    Any ceiling is lifted while the violation stalls. If a far larger multiplier does not help
    either, it goes back to where it last did, or to one unit, and stays there with a warning.

    Attributes:
        unmet: 1 for the inequalities that have been violated from the start, else 0.
        lifts: a factor for each entry.
        total: the values, summed over the present window.
        records: a `_Record` for each constraint.
    """

    _saved = declare("unmet lifts total records")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.unmet = self.lifts = self.total = like
        self.records: list[list[float]] = []

    def follow(self, layout: Layout, values: Tensor, multipliers: Tensor) -> None:
        unmet = (layout.inequality & ~layout.indexed & (values > 0) & (multipliers == 0)).to(values)
        self.unmet = torch.cat([self.unmet, unmet[len(self.unmet) :]])
        self.lifts, self.total = layout.pad(self.lifts, 1.0), layout.pad(self.total)
        new = len(layout.blocks) - len(self.records)
        self.records = self.records + [list(_Record())] * new

    def factors(
        self, layout: Layout, tracked: Tracked, exact: Tensor, count: int, lr_ratio: float
    ) -> Tensor:
        """Take in a batch. `lr_ratio` is `lr` over its largest value so far."""
        tuning = self._tuning
        self.total = self.total.addcmul(tracked.values, tracked.seen)
        self.unmet = self.unmet.masked_fill(exact, 0)
        elapsed = max(math.sqrt((count + 1) / tuning.patience), 1 - lr_ratio)
        patient = min(tuning.ceiling, elapsed / lr_ratio)
        factors = self.unmet.mul(patient - tuning.ceiling).add_(tuning.ceiling)
        for block in self.given_up(layout):
            factors[block.span] = 0.0  # the multiplier stays as high as it is
        return factors.mul_(self.lifts)

    def given_up(self, layout: Layout) -> list[Block]:
        """The constraints that count as out of reach."""
        pairs = zip(layout.blocks, self.records, strict=True)
        return [
            block for block, record in pairs if _Record(*record).strikes >= self._tuning.strikes
        ]

    def warn_of_unmet(self, problem: Problem, window: Window) -> None:
        """For the end of a schedule, when there is no time left for slow progress."""
        violated = self.total * self.unmet > _SIGNIFICANT * math.sqrt(window.steps) * window.noise
        for block in problem.layout.blocks:
            if bool(violated[block.span].any()):
                _warn(problem, block)

    def judge(self, problem: Problem, window: Window, count: int) -> Tensor:
        """End a window. Returns the multipliers."""
        excess = problem.layout.excess(self.total / window.steps)
        # A violation that is most of the noise makes its multiplier grow as fast as it can.
        excess = excess * (window.pressed | (excess.square() > window.noise.square() / 2))
        self.unmet = self.unmet.masked_fill(self.total < 0, 0)
        self.total, self.lifts = torch.zeros_like(self.total), self.lifts.clone()
        if count < self._tuning.longest_wait / 2:
            return window.multipliers  # the first windows are too short to show progress
        window = window._replace(multipliers=window.multipliers.clone())
        self.records = [
            list(self._judged(problem, block, _Record(*record), excess[block.span], window))
            for block, record in zip(problem.layout.blocks, self.records, strict=True)
        ]
        return window.multipliers

    def _judged(
        self, problem: Problem, block: Block, record: _Record, excess: Tensor, window: Window
    ) -> _Record:
        """One constraint's new record. Its lifts and multipliers change in place."""
        tuning, violation = self._tuning, float(excess.norm())
        lifts, multipliers = self.lifts[block.span], window.multipliers[block.span]
        if not violation:
            return _Record()
        sizes, units = multipliers.abs(), window.units[block.span]
        now, kept = float(sizes.max()), 1 - tuning.progress
        wanted = kept ** (record.windows + 1) * record.violation
        if violation < max(wanted, record.violation / 2):
            return _Record(violation, now, float(lifts.max()))
        if record.strikes >= tuning.strikes:
            return record
        # While the loss still has a say, the multiplier may only have been far too small.
        overpowering = bool((sizes > tuning.ceiling / 2 * units).any())
        futile = now > tuning.lift * (1 if overpowering else tuning.ceiling**2) * record.multiplier
        strikes = record.strikes + (futile or bool(window.distant[block.span].any()))
        if strikes >= tuning.strikes:
            lifts.clamp_max_(record.lift)
            helpful = max(record.multiplier, float(units.max()))
            multipliers.mul_(helpful / now if now > helpful else 1.0)
            _warn(problem, block)
        elif kept**2 * violation > wanted and bool(window.pressed[block.span].any()):
            lifts.mul_(tuning.lift)  # no sooner, as learning has plateaus
        return record._replace(windows=record.windows + 1, strikes=strikes)


def _warn(problem: Problem, block: Block) -> None:
    problem.warn_once(
        f"The multiplier of constraint {block.name!r} keeps growing to its limit while the "
        "violation stays: the bound is infeasible, or out of this run's reach. Training goes on "
        "with a compromise. Loosen the bound, check its sign and the constraints that it competes "
        "with, train longer, or say what a violation is worth with price=."
    )
