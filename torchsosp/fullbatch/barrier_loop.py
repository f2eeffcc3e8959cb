"""How the sets' barrier enters a merit function, and the rule that lowers its weight."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.sets.geometry import Geometry, RegionNorm

_FIRST_SHARE = 0.1  # the first μ, over the decrease that a typical entry could give
_LEAST_SLOPE_DIVISOR = 10  # at a flat start, curvature × length over this stands in for the slope
_ROUNDINGS = 200  # μ stays this many epsilons above 0, relative to its first value
_SOLVED, _SOLVED_PER_BOUND = 0.2, 0.1  # a decrement below μ (0.2 + 0.1 ν) ends a subproblem
_LARGE_DECREASE = 100  # in duality gaps ν μ: a step that gains more is far from the central path
_DUAL_FALL = 100  # the most that a dual shrinks in one step, which keeps it positive
_SMALL_LOSS = 10  # a first μ below 1 over this shows a loss in small units, and lowers the last μ
_TOL_MARGIN = 20  # the last μ is this far below tol, so that complementarity passes with room


class BarrierTerm(NamedTuple):
    """weight × barrier(x), and the norm that goes with it.

    Attributes:
        curvature: a typical one of the loss. If given, the norm is that of I + weight ∇²barrier /
            curvature, which is Euclidean far from the boundary. If 0, it is the local norm.
        bound_curvature: the primal-dual stand-in for the Hessian of the bounds' barrier.
        in_hessian: whether the model has the barrier's second derivative.
    """

    weight: float = 0.0
    curvature: float = 0.0
    bound_curvature: Tensor | None = None
    in_hessian: bool = True

    def norm(self, geometry: Geometry) -> RegionNorm:
        return (
            geometry.norm(1.0, self.weight / self.curvature) if self.curvature else geometry.norm()
        )


NO_BARRIER = BarrierTerm()


class BarrierLoop(Stateful):
    """The barrier weight μ, and dual estimates for the bounds on single entries."""

    _saved = declare("weight first_weight complexity resolution duals", strictness="tol_factor")

    def __init__(self) -> None:
        self.weight = 0.0
        self.first_weight = 0.0
        self.tol_factor = 1.0  # a factor on the last μ, lowered when the certificate fails
        self.complexity = 0.0  # ν
        self.resolution = 0.0  # the weight below which a curved boundary is lost in rounding
        self.duals: Tensor | None = None

    def prepare(
        self, problem: Problem, evaluation: Evaluation, curvature: float, complexity: float
    ) -> None:
        """Choose the first μ in the loss's units, and put the duals on the central path."""
        self.complexity = complexity
        if self.weight or not complexity:
            return
        point = evaluation.point
        length = max(1.0, float(point.square().mean().sqrt()))
        slope = float(evaluation.loss_gradient.norm())
        slope = max(slope, curvature * length / _LEAST_SLOPE_DIVISOR)
        self.weight = self.first_weight = (
            _FIRST_SHARE * slope * length / math.sqrt(len(point) * complexity)
        )
        if problem.region.has_bodies:
            self.resolution = _ROUNDINGS * problem.parameters.epsilon * self.weight
        if problem.region:
            self.duals = self.weight / problem.region.gaps(point)

    def term(self, problem: Problem, point: Tensor, curvature: float) -> BarrierTerm:
        if self.duals is None:
            return BarrierTerm(self.weight, curvature)
        gaps = problem.region.gaps(point)
        central = self.weight / gaps
        duals = self.duals.clamp(central / TUNING.dual_spread, central * TUNING.dual_spread)
        return BarrierTerm(self.weight, curvature, (duals / gaps).sum(0) / self.weight)

    def is_final(self, tol: float) -> bool:
        return self.weight <= self._floor(tol)

    def is_due(self, remaining: float, tol: float) -> bool:
        """Whether the Newton decrement is small against the gap ν μ that the barrier leaves."""
        return not self.is_final(tol) and remaining <= self.weight * (
            _SOLVED + _SOLVED_PER_BOUND * self.complexity
        )

    def shrink(self, tol: float) -> None:
        self.weight = max(self.weight * TUNING.barrier_shrink, self._floor(tol))

    def keep_up(self, decrease: float) -> None:
        """Raise μ again after a decrease far above the duality gap: it was cut too early."""
        if self.weight and decrease > _LARGE_DECREASE * self.complexity * self.weight:
            self.weight = min(self.first_weight, decrease / (_LARGE_DECREASE * self.complexity))

    def follow(self, problem: Problem, start: Tensor, move: Tensor) -> None:
        """A Newton step on dual × gap = μ, for the primal `move` before any cut."""
        if self.duals is not None:
            gaps = problem.region.gaps(start)
            newton = (self.weight - self.duals * torch.stack([move, -move])) / gaps
            self.duals = newton.maximum(self.duals / _DUAL_FALL)

    def _floor(self, tol: float) -> float:
        scale = min(1.0, _SMALL_LOSS * self.first_weight) / math.sqrt(max(1.0, self.complexity))
        return self.tol_factor * max(scale * tol / _TOL_MARGIN, self.resolution)
