"""The multiplier rule for minibatches: a damped Newton step on the dual, without a matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.lagrangian.slopes import ConstraintSlopes
from torchsosp.lagrangian.tracking import ConstraintTracker
from torchsosp.linalg.basis import norm as length
from torchsosp.norms.diagonal import DiagonalNorm

_GAIN = 0.05
_GROWTH = 0.5
_EL = 1
_SPEED_GAIN, _APPROACH_SPEED = 0.2, 0.03
# A constraint's force stops at this many times the loss's first gradient, so that an infeasible
# problem does not overflow.
_MAX_FORCE = 1e6


class Forces(NamedTuple):
    applied: Tensor  # y: the step follows the gradient of f + y'c on this batch
    multipliers: Tensor  # the next λ


class NewtonMultipliers(Stateful):
    """y = project(λ + ρ c) and λ <- λ + (y - λ) / 20, for the tracked values c.

    The penalty ρ of each entry is (1 / step + curvature) / Gram: the one for which a single step
    would remove the violation. It has the units of the loss over those of the entry squared, so
    nothing depends on either. ρ c is limited to a force as large as the recent gradients.

    Attributes:
        curvature: that of the Lagrangian across the constraints, times the norm's mass.
        speed: how fast the violation has been falling, in steps' lengths per step.
    """

    def __init__(self, problem: Problem) -> None:
        like = problem.parameters.zeros(0)
        self.tracker = ConstraintTracker(like)
        self.slopes = ConstraintSlopes(like)
        self.curvature = 0.0
        self.speed = 0.0
        self.awaited = like.bool()  # entries that were absent at the last measurement

    def wants_measuring(self, evaluation: Evaluation, routine: bool) -> bool:
        """Whether this batch has a new entry or, if `routine`, one that was missed last time."""
        if len(self.awaited) < len(evaluation.weight):
            return True
        if not len(self.awaited):
            return False
        missed = self.awaited if routine else ~self.slopes.measured
        return bool((missed & (evaluation.weight > 0)).any())

    def measure(
        self,
        problem: Problem,
        evaluation: Evaluation,
        norm: DiagonalNorm,
        multipliers: Tensor,
        step: float,
    ) -> None:
        """Renew the penalties."""
        layout = problem.layout
        if not layout.size:
            return
        normal = norm.apply(self.slopes.measure(problem, evaluation, norm, multipliers, step))
        product = evaluation.hessian(multipliers * _coverage(layout, evaluation.weight))(normal)
        self.curvature = abs(float(normal @ product)) * norm.mass
        self.awaited = evaluation.weight == 0
        for block in layout.blocks:
            if block.indexed:
                self.awaited[block.span] = self.awaited[block.span].all()

    def update(
        self,
        layout: Layout,
        evaluation: Evaluation,
        norm: DiagonalNorm,
        multipliers: Tensor,
        step: float,
    ) -> Forces:
        """Take in this batch's values. Entries that it did not see hold still."""
        if not layout.size:
            return Forces(multipliers, multipliers)
        seen, slope = evaluation.weight > 0, self.slopes.slope
        values, change = self.tracker.update(layout, evaluation.strict, evaluation.weight)
        coverage = _coverage(layout, evaluation.weight)
        stiffness = self._stiffness(norm, step)
        # A force is a multiplier times its slope, and is comparable with the norm's mass.
        unit = torch.where(slope < math.inf, slope * coverage, 0.0).mul_(seen)
        held, push = multipliers * unit, (values / slope).mul_(seen).mul_(stiffness)
        # Undoing a multiplier is never limited: one that outweighed the limit could not be stopped.
        kept = held.add(push).clamp_(held.clamp_max(0), held.clamp_min(0))
        rise = layout.project(held + push - kept)
        # Shortening the whole vector keeps its direction, which clamping each entry would not.
        wanted, limit = length(rise), math.hypot(stiffness * step, _GROWTH * length(held))
        allowed = limit / max(limit, wanted)
        # While a distant constraint is approached at speed, its violation says nothing about its
        # multiplier, and would only wind it up.
        speed = -float(rise @ (change / slope)) / (step * wanted) if wanted else 0.0
        self.speed += _SPEED_GAIN * (speed - self.speed)
        elastic = (self.curvature / stiffness) ** _EL
        learned = allowed * (max(allowed, elastic) if self.speed > _APPROACH_SPEED else 1.0)

        ceiling, live = _MAX_FORCE * norm.prior * len(norm.scale), unit > 0
        forces = torch.stack([kept.add(rise, alpha=allowed), kept.add_(rise, alpha=learned)])
        applied, target = torch.where(live, forces.clamp_(-ceiling, ceiling) / unit, multipliers)
        gain = 1 - (1 - _GAIN) ** coverage
        return Forces(applied * coverage * seen, multipliers.lerp(target, gain))

    def penalties(self, layout: Layout, applied: Tensor, norm: DiagonalNorm, step: float) -> Tensor:
        """ρ for the entries that are active under `applied`, and 0 for the rest."""
        slope = layout.pad(self.slopes.slope, math.inf)
        return self._stiffness(norm, step) / slope / slope * ((applied != 0) | ~layout.inequality)

    def _stiffness(self, norm: DiagonalNorm, step: float) -> float:
        return norm.mass / step + self.curvature


def _coverage(layout: Layout, weight: Tensor) -> Tensor | float:
    """How many entries of its constraint each one in this batch stands for."""
    indexed = [block.span for block in layout.blocks if block.indexed]
    if not indexed:
        return 1.0
    coverage = torch.ones_like(weight)
    for span in indexed:
        coverage[span] = (span.stop - span.start) / weight[span].count_nonzero().clamp_min(1)
    return coverage
