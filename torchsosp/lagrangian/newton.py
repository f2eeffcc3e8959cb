"""The multiplier rule for minibatches: a damped Newton step on the dual, without a matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.matrices import replaced
from torchsosp.lagrangian.slopes import ConstraintSlopes
from torchsosp.lagrangian.tracking import ConstraintTracker, where_seen
from torchsosp.linalg.basis import norm as length
from torchsosp.norms.diagonal import DiagonalNorm

_CORRECTION = 0.3  # the share of a violation that one step is asked to remove
_CLEAR_EMPHASIS = 3.0  # and how many times more where there is no noise to amplify
_GAIN, _RAMP_STEPS = 0.05, 50
_STALE_GAIN, _DRIFT_GAIN = 0.5, 0.05
_SETTLED = 0.95
_GROWTH = 0.5
APPROACH_SPEED, _SPEED_GAIN = 0.03, 0.2
# A force stops at this many times the loss's first gradient, so that an infeasible problem does
# not overflow.
_MAX_FORCE = 1e6
_RECHECK_EVERY = 5
_SIGNIFICANT = 3.0  # standard deviations
_ACTIVE_SHARE = 1e-4  # of a matrix multiplier's largest eigenvalue


class Update(NamedTuple):
    applied: Tensor  # y: the step follows the gradient of f + y'c on this batch
    multipliers: Tensor  # the next λ


class NewtonMultipliers(Stateful):
    """y = project(λ + ρ c) and λ <- λ + (y - λ) / 20, for the tracked values c.

    The penalty of each entry is ρ = (0.3 mass / step + curvature) / slope^2. It has the units of
    the loss over those of the entry squared, so nothing depends on either. A multiplier times its
    slope is called a force here, and is comparable with the norm's mass. A matrix has one slope,
    gain and limit for all its entries, which keeps its multiplier in the cone.

    Attributes:
        curvature: that of the Lagrangian across the constraints, times the norm's mass.
        allowed: the share of ρ c that the limit on forces let through.
        speed: how fast the violation has been falling, as a share of what a step could do.
        drift: the averaged sign of each value.
        penalties: ρ as last applied: up to 3 times the formula's for an entry without noise.
        active: the entries whose y was not 0 when they were last seen.
        awaited: the entries that were absent at the last measurement.
        alarms: a value above these calls for a new measurement. None if no value does.
    """

    _saved = declare("tracker slopes curvature speed allowed drift penalties active awaited alarms")

    def __init__(self, problem: Problem) -> None:
        like = problem.parameters.zeros(0)
        self.tracker = ConstraintTracker(like)
        self.slopes = ConstraintSlopes(like)
        self.curvature = 0.0
        self.speed = 0.0
        self.allowed = 1.0
        self.drift = like
        self.penalties = like
        self.active = like.bool()
        self.awaited = like.bool()
        self.alarms: Tensor | None = None

    @property
    def penalty(self) -> float:
        """The largest ρ of the last step."""
        return float(self.penalties.max()) if self.penalties.numel() else 0.0

    def wants_measuring(self, evaluation: Evaluation, count: int) -> bool:
        """Whether this batch has an entry whose slope is unknown or doubtful."""
        if self.awaited.numel() < evaluation.weight.numel():
            return True
        # A prime period finds a constraint that comes with every second or third batch.
        recheck = count % _RECHECK_EVERY == 0
        if recheck and not self.slopes.settled:
            return True
        if self.alarms is None:
            return False
        missed = evaluation.strict > self.alarms
        if recheck:
            missed |= self.awaited | (self.slopes.distant & (self.tracker.estimate > 0))
        return bool(missed.logical_and_(evaluation.weight).any())

    def measure(
        self,
        problem: Problem,
        evaluation: Evaluation,
        norm: DiagonalNorm,
        multipliers: Tensor,
        stride: float,
    ) -> None:
        """Renew the penalties. `stride` is how far a weight has lately moved in a step."""
        layout = problem.layout
        if not layout.size:
            return
        self.active, self.drift = layout.pad(self.active, False), layout.pad(self.drift)
        normal = norm.apply(self.slopes.measure(problem, evaluation, norm, self.active, stride))
        coverage = _coverage(layout, evaluation.weight)
        hessian = evaluation.hessian(multipliers if coverage is None else multipliers * coverage)
        self.curvature = abs(float(normal @ hessian(normal))) * norm.mass
        self.awaited = evaluation.weight == 0
        for block in layout.blocks:
            if block.indexed:
                self.awaited[block.span] = self.awaited[block.span].all()
        # Noise alone takes many a distant inequality past its bound in a single batch.
        alarms = torch.where(
            self.slopes.distant, _SIGNIFICANT * self.tracker.noise(layout), math.inf
        )
        alarms.masked_fill_(~self.slopes.measured, -math.inf)
        self.alarms = alarms if bool(((alarms < math.inf) | self.awaited).any()) else None

    def update(
        self,
        layout: Layout,
        readings: tuple[Tensor, Tensor],
        norm: DiagonalNorm,
        multipliers: Tensor,
        step: float,
        pace: float,
    ) -> Update:
        """Take in this batch's values and weights. Entries that it did not see hold still.

        A `pace` below 1 averages the multipliers over more steps, for when the steps are short.
        """
        if not layout.size:
            return Update(multipliers, multipliers)
        weight, slope = readings[1], self.slopes.slope
        values, change, clarity, seen = self.tracker.update(layout, *readings)
        coverage = _coverage(layout, weight)
        live = where_seen(seen, slope, math.inf) < math.inf
        unit = torch.where(live, slope if coverage is None else slope * coverage, 0.0)
        emphasis = where_seen(seen, clarity.pow_(4).mul_(_CLEAR_EMPHASIS - 1).add_(1), 0.0)
        distance = values * emphasis.div_(slope)
        forces = self._forces(layout, norm, step, multipliers * unit, distance, change.div_(slope))
        applied, target = torch.where(live, forces.div_(unit), multipliers).unbind()
        self.active = where_seen(seen, applied.bool(), self.active)
        stiffness = self._stiffness(norm, step)
        self.penalties = emphasis.mul_(self.allowed * stiffness).div_(slope)
        sign = values.sign()
        self.drift = where_seen(seen, self.drift.lerp(sign, _DRIFT_GAIN), self.drift)
        gain = self._gain(layout, multipliers, sign, norm.count, pace, self.curvature / stiffness)
        if coverage is not None:
            gain, applied = 1 - (1 - gain) ** coverage, applied * coverage
        return Update(where_seen(seen, applied, 0.0), multipliers.lerp(target, gain))

    def stiffness(self, layout: Layout, applied: Tensor) -> Product:
        """Products with ρ on the entries and eigenvectors that are active under `applied`."""
        frame = layout.frame(applied)
        sizes = frame.diagonalized.abs()
        active = (sizes > _ACTIVE_SHARE * layout.pooled(sizes)) | layout.equality
        return frame.weighing(self.penalties * frame.paired(active, torch.logical_and))

    def _stiffness(self, norm: DiagonalNorm, step: float) -> float:
        return _CORRECTION * norm.mass / step + self.curvature

    def _forces(
        self,
        layout: Layout,
        norm: DiagonalNorm,
        step: float,
        held: Tensor,
        distance: Tensor,
        motion: Tensor,
    ) -> Tensor:
        """Two rows: the forces to apply now, and those that the multipliers move towards."""
        stiffness = self._stiffness(norm, step)
        wanted = held.add(distance, alpha=stiffness)
        # Undoing a force is never limited: one that outweighed the limit could not be stopped.
        kept = wanted.clamp(held.clamp_max(0), held.clamp_min(0))
        rise = layout.project(wanted - kept)
        if layout.matrices:
            # Every point between two semidefinite matrices is semidefinite.
            change = layout.project(wanted) - held
            kept = replaced(kept, layout.matrices, lambda _, group: group.of(held))
            rise = replaced(rise, layout.matrices, lambda _, group: group.of(change))
        # A force beyond what drives a full step would only drown the loss's gradient. Shortening
        # the whole vector keeps its direction, which clamping each entry would not.
        size = length(rise)
        limit = math.hypot(norm.mass + step * self.curvature, _GROWTH * length(held))
        learned = allowed = self.allowed = limit / max(limit, size)
        speed = -float(rise.dot(motion)) / size / step if size else 0.0
        self.speed += _SPEED_GAIN * (speed - self.speed)
        if self.speed > APPROACH_SPEED:
            # On the way to a distant constraint the violation would only wind the multiplier up,
            # unless it is the loss's curvature that holds the parameters back.
            learned *= max(allowed, self.curvature / (stiffness + norm.mass / step))
        ceiling = min(_MAX_FORCE * norm.prior * norm.scale.numel(), torch.finfo(held.dtype).max)
        forces = torch.stack([kept.add(rise, alpha=allowed), kept.add(rise, alpha=learned)])
        for group in layout.matrices:
            largest = group.of(forces).abs().amax((-2, -1), keepdim=True)
            group.of(forces).mul_((ceiling / largest).clamp_max_(1))
        return forces.clamp_(-ceiling, ceiling)

    def _gain(
        self,
        layout: Layout,
        multipliers: Tensor,
        sign: Tensor,
        count: int,
        pace: float,
        elastic: float,
    ) -> Tensor:
        # The first violations come from the initialization, and say little about the multipliers.
        gain = _GAIN * min(1.0, (count + 1) / _RAMP_STEPS) * max(pace, elastic)
        # A value that keeps opposing its multiplier shows that the multiplier is out of date.
        # So does any lasting value once the gradients have died down against the curvature.
        stale = (self.drift * sign).sub_(0.5).relu_()
        if elastic < _SETTLED or self.allowed < 1:
            stale *= sign * multipliers < 0
        for group in layout.matrices:
            # One stale eigenvalue would speed up all the others, and they would oscillate.
            stale[group.span] = 0.0
        return stale.mul_(2 * (_STALE_GAIN - gain)).add_(gain)


def _coverage(layout: Layout, weight: Tensor) -> Tensor | None:
    """How many entries of its constraint each one in this batch stands for; None if always 1."""
    indexed = [block.span for block in layout.blocks if block.indexed]
    if not indexed:
        return None
    coverage = torch.ones_like(weight)
    for span in indexed:
        coverage[span] = (span.stop - span.start) / weight[span].count_nonzero().clamp_min(1)
    return coverage
