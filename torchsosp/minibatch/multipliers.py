"""The multipliers' stage: proportional and integral control, in each entry's own units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch import projection
from torchsosp.minibatch.approach import Approach
from torchsosp.minibatch.ceiling import Ceiling, Window
from torchsosp.minibatch.preconditioner import Metric
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.sensitivity import Sensitivity
from torchsosp.minibatch.tracking import StrictOffsets, Tracked, Tracker, coverage_of
from torchsosp.minibatch.tuning import Tuning

# The stable penalty goes as 1 / lr, and would amplify noise without bound as a schedule ends.
_LEAST_LR_RATIO = 0.1
_ENDING = 0.02  # of the largest lr
_ACTIVE_SHARE = 1e-4  # of a matrix multiplier's largest eigenvalue


class Limits(NamedTuple):
    """For each entry."""

    units: Tensor  # see `Sensitivity`
    ceiling: Tensor  # no multiplier rises beyond it
    penalty: Tensor | None  # the largest that is stable


class Update(NamedTuple):
    applied: Tensor  # y: the step follows the gradient of f + yᵀc on this batch
    multipliers: Tensor  # the next λ
    penalties: Tensor  # ρ
    pressed: Tensor  # whether the ceiling held y back


class Dual(Stateful):
    """Hands each of its parts what it needs from the others.

    Attributes:
        penalties: ρ of the last step.
        pressed: the entries that the last step's ceiling held back.
        arrived: the share of the last projection that its bound let through. Below 1 an exact
            constraint is still far away, and its violation says nothing of the multiplier.
    """

    _saved = declare("strict tracker approach sensitivity ceiling penalties pressed arrived")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.tracker, self.sensitivity = Tracker(like, tuning), Sensitivity(like, tuning)
        self.strict, self.approach = StrictOffsets(like, tuning), Approach(like, tuning)
        self.ceiling = Ceiling(like, tuning)
        self.penalties, self.pressed, self.arrived = like, like.bool(), like.new_ones(())

    @property
    def penalty(self) -> float:
        return float(self.penalties.max()) if len(self.penalties) else 0.0

    @property
    def undecided(self) -> bool:
        return self.tracker.undecided

    @property
    def has_exact(self) -> bool:
        """Whether any entry is the same whatever the batch."""
        return bool(self.tracker.exact_blocks)

    def follow(self, layout: Layout, evaluation: Evaluation, multipliers: Tensor) -> bool:
        """Make room for new constraints, and say whether there were any."""
        self.strict.fill(layout, evaluation)
        grown = len(self.pressed) < layout.size
        self.tracker.follow(layout)
        if grown:
            self.sensitivity.follow(layout)
            self.approach.follow(layout, evaluation.strict)
            self.ceiling.follow(layout, evaluation.strict, multipliers)
            self.penalties, self.pressed = (
                layout.pad(self.penalties),
                layout.pad(self.pressed, False),
            )
        return grown

    def update(
        self,
        layout: Layout,
        evaluation: Evaluation,
        multipliers: Tensor,
        gains: Sequence[float],
        schedule: Schedule,
    ) -> tuple[Tensor, Tensor]:
        """The multipliers for this batch, and the next λ."""
        if not layout.size:
            return multipliers, multipliers
        tuning, exact, lr_ratio = self._tuning, self.tracker.exact, schedule.lr_ratio
        self.strict.learn(evaluation)
        tracked = self.tracker.update(layout, evaluation.strict, evaluation.weight)
        if self.has_exact:
            eased = self.approach.eased(tracked.values, exact, lr_ratio)
            size = torch.where(exact, layout.pooled(eased.abs()), tracked.size)
            tracked = tracked._replace(values=eased, size=size)
        units = self.sensitivity.units
        ceiling = self.ceiling.factors(layout, tracked, exact, schedule.count, lr_ratio)
        ceiling.mul_(self.sensitivity.peaks)
        # As lr falls the weights stop answering, and the multipliers would drift with the noise.
        slowing = min(1.0, 2 * lr_ratio)
        gain: Tensor | float = slowing * _noisy_gain(schedule.count, tuning)
        stable = None
        if self.has_exact:
            responses = self.sensitivity.current_responses(gains) * max(
                1.0, _LEAST_LR_RATIO / lr_ratio
            )
            stable = torch.where(exact, tuning.stiff / responses, math.inf)
            gain = torch.where(exact, self.arrived * (slowing * tuning.slow_gain), gain)
        limits = Limits(units, ceiling, stable)
        applied, multipliers, self.penalties, self.pressed = _updated(
            layout, multipliers, tracked, limits, gain, tuning
        )
        return applied, multipliers

    def correction(
        self, problem: Problem, at: Evaluation, weights: Sequence[float], bounds: Sequence[float]
    ) -> projection.Correction | None:
        """Only if `has_exact`."""
        layout, lengths = problem.layout, self.sensitivity.lengths
        # A priced constraint may be violated, so only its multiplier acts.
        excluded = {block.position for block in self.ceiling.given_up(layout)} | layout.priced
        blocks = [position for position in self.tracker.exact_blocks if position not in excluded]
        inverse = torch.where(self.tracker.exact & (lengths > 0), 1 / lengths, 0.0)
        for block in layout.blocks:
            if block.position in excluded:
                inverse[block.span] = 0.0
        wanted = self._tuning.correction
        found = projection.correction(
            problem,
            at,
            blocks,
            self.approach.excess(layout, at.strict),
            inverse,
            wanted,
            weights,
            bounds,
        )
        self.arrived = torch.ones_like(self.arrived) if found is None else found.share
        return found

    def alarm(self, layout: Layout, evaluation: Evaluation) -> Tensor:
        """Positive if this batch has a doubtful entry that is violated."""
        violated = torch.where(layout.inequality, self.tracker.mean > 0, True)
        return (violated & self.sensitivity.doubtful).to(evaluation.weight).dot(evaluation.weight)

    def awaited(self, layout: Layout, evaluation: Evaluation) -> bool:
        unknown = (self.sensitivity.lengths == 0) & (evaluation.weight > 0)
        return bool(self.alarm(layout, evaluation) + unknown.sum())

    def all_seen(self, evaluation: Evaluation) -> bool:
        """Whether no entry that was never measured is missing from this batch."""
        return not bool((self.sensitivity.doubtful & (evaluation.weight == 0)).any())

    def watch(self, problem: Problem, multipliers: Tensor, schedule: Schedule) -> Tensor:
        """At the end of a window, lift or lower the ceilings. Returns the multipliers."""
        layout, exact = problem.layout, self.tracker.exact
        ending = schedule.lr_ratio < _ENDING and schedule.count % self._tuning.memory == 0
        if not layout.size or not (schedule.window_length or ending):
            return multipliers
        sizes = multipliers.abs()
        # A violation at about its price is what the user asked for.
        unpriced, distant = sizes < layout.prices(multipliers) / 2, exact & (self.arrived < 1)
        window = Window(
            steps=schedule.count + 1 - schedule.window,
            multipliers=multipliers,
            pressed=(self.pressed | distant) & unpriced,
            units=self.sensitivity.peaks,
            distant=distant & unpriced,
            noise=self.tracker.mean_square.sqrt().where(unpriced & ~exact, math.inf),
        )
        if ending:
            self.ceiling.warn_of_unmet(problem, window)
        if not schedule.window_length:
            return multipliers
        if schedule.settled and bool(window.pressed.any()) and not self.ceiling.given_up(layout):
            schedule.measure_soon()  # the units may have grown with the multiplier
        return self.ceiling.judge(problem, window, schedule.count)

    def test(self, layout: Layout, at: Evaluation) -> None:
        self.tracker.test(layout, at.strict, at.weight)

    def measure(self, problem: Problem, at: Evaluation, multipliers: Tensor) -> None:
        if problem.layout.size:
            self.sensitivity.measure(problem, at, multipliers)

    def measure_responses(
        self,
        problem: Problem,
        at: Evaluation,
        metric: Metric,
        rates: Sequence[float],
        gains: Sequence[float],
    ) -> None:
        if self.has_exact:
            exact = self.tracker.exact
            self.sensitivity.measure_responses(problem, at, exact, metric, rates, gains)

    def held(self, layout: Layout, at: Evaluation, multipliers: Tensor) -> Tensor:
        """λ as this batch would apply it."""
        seen = at.weight.sign()
        coverage = coverage_of(layout, seen)
        return multipliers * (seen if coverage is None else seen * coverage)

    def shares(self, layout: Layout, part: Evaluation) -> Tensor:
        """How much a part of a batch counts for each entry, against the usual part."""
        return (part.weight / self.tracker.mean_weight).nan_to_num_(0.0).where(~layout.indexed, 1.0)

    def stiffness(self, layout: Layout, multipliers: Tensor) -> Product:
        """Products with ρ on the entries and eigenvectors that are active."""
        frame = layout.frame(multipliers)
        sizes = frame.diagonalized.abs()
        active = (sizes > _ACTIVE_SHARE * layout.pooled(sizes)) | layout.equality
        return frame.weighing(self.penalties * frame.paired(active, torch.logical_and))


def _updated(
    layout: Layout,
    multipliers: Tensor,
    tracked: Tracked,
    limits: Limits,
    gain: Tensor | float,
    tuning: Tuning,
) -> Update:
    """y = project(λ + ρ c) and λ ← λ + gain (y - λ), with ρ = (|λ| + unit / 2) / size of c.

    So λ changes by a bounded share of itself, however far away the bound is. A matrix has one
    penalty and ceiling for all its entries, which keeps its multiplier in the cone.
    """
    units, ceiling, coverage = limits.units, limits.ceiling, tracked.coverage
    if coverage is not None:
        # A multiplier that is seldom updated learns slowly, so its penalty has to be firmer.
        divisor = coverage.clamp_max(tuning.memory)
        units, ceiling = units / divisor, ceiling / divisor
    held = layout.pooled(multipliers.abs())
    penalties = held.add(units, alpha=tuning.floor).div_(tracked.size)
    if limits.penalty is not None:
        penalties = penalties.minimum(limits.penalty)
    penalties.nan_to_num_(0.0, 0.0)
    wanted = layout.project(multipliers.addcmul(penalties, tracked.values))
    limit, size = ceiling.maximum(held), layout.pooled(wanted.abs())
    if layout.priced:
        limit = limit.minimum(layout.prices(limit))
    pressed = size > limit
    target = torch.where(pressed, wanted / size * limit, wanted)
    applied, gain = target * tracked.seen, tracked.seen * gain
    if coverage is not None:
        applied, gain = applied * coverage, (gain * coverage).clamp_max_(0.5)
    return Update(applied, multipliers.lerp(target, gain), penalties, pressed)


def _noisy_gain(count: int, tuning: Tuning) -> float:
    """Quick at first, as a whole run may have only a hundred steps, and then ever steadier."""
    return max(tuning.least_gain, min(0.1, tuning.memory / 2 / (count + 1)))
