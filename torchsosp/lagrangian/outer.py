"""The outer loop of the method of multipliers, with nothing for the user to choose."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian import scaling
from torchsosp.lagrangian.merit import AugmentedLagrangian, Terms

_FIRST_PENALTY = 10.0  # in units of the loss's curvature
_GROWTH = 10.0
_WANTED_CONTRACTION = 0.25
_LARGEST_PENALTY = 1e30
_FUTILE_RAISES = 6


class MultiplierLoop(Stateful):
    """Multipliers λ and penalties ρ, updated when a subproblem is solved well enough.

    Entry i has the penalty `penalty * curvature / units[i]²`, so the iterates do not depend on the
    units of the loss or of any constraint.
    """

    def __init__(self, problem: Problem) -> None:
        empty = problem.parameters.zeros(0)
        self.anchor = empty  # λ
        self.units = empty
        self.offset = empty  # strict minus smooth values, held between updates
        self.penalty = _FIRST_PENALTY
        self.curvature = 0.0
        self.residual = float("inf")  # at the last update, as a distance
        self.funnel = 0.0  # the distance from feasibility that steps may not exceed
        self.futile_raises = 0
        self.exhausted = False  # the violation is stationary, and the loss no longer counts

    @property
    def still_trying(self) -> bool:
        return self.futile_raises > 0 and self.penalty < _LARGEST_PENALTY

    def prepare(self, problem: Problem, evaluation: Evaluation) -> None:
        """Measure the units at the first step, and those of constraints that appear later."""
        layout, known = problem.layout, len(self.units)
        if not self.curvature:
            self.curvature = scaling.loss_curvature(problem, evaluation)
        if known < layout.size:
            units = scaling.constraint_units(problem, evaluation)
            self.units = torch.cat([self.units, torch.where(units > 0, units, 1)[known:]])
            self.anchor = layout.pad(self.anchor)
            self.offset = evaluation.strict - evaluation.values
            self._set_funnel(problem, evaluation)

    def merit(self, problem: Problem, barrier_weight: float) -> AugmentedLagrangian:
        layout, penalties = problem.layout, self._penalties()
        return AugmentedLagrangian(layout, self.anchor, penalties, barrier_weight, self.offset)

    def gain(self, terms: Terms) -> float:
        """What updating the multipliers would add to the merit function.

        A subproblem is solved well enough when far less than this is left to gain in it.
        """
        return float(((terms.multipliers - self.anchor).square() / self._penalties()).sum())

    def update(self, problem: Problem, evaluation: Evaluation, terms: Terms, tol: float) -> None:
        """λ ← λ + ρ r, and a larger ρ unless the residual r has contracted."""
        estimate = torch.where(evaluation.weight > 0, terms.multipliers, self.anchor)
        residuals = (estimate - self.anchor) / self._penalties()
        residual = float((residuals / self.units).abs().max())
        matters = float(residuals.abs().max()) > tol / 10
        if matters and residual > _WANTED_CONTRACTION * self.residual:
            self.raise_penalty()
        futile = matters and residual > 0.9 * self.residual
        self.futile_raises = self.futile_raises + 1 if futile else 0
        self.residual = residual
        self.exhausted = self.futile_raises >= _FUTILE_RAISES and self._cancel(evaluation, estimate)
        if not self.exhausted:
            self.anchor = estimate
        self.offset = evaluation.strict - evaluation.values
        self._remeasure(problem, evaluation)
        self._set_funnel(problem, evaluation)

    def raise_penalty(self) -> None:
        self.penalty = min(self.penalty * _GROWTH, _LARGEST_PENALTY)

    def strays(self, problem: Problem, evaluation: Evaluation) -> bool:
        """Whether the loss pulls far from feasibility: the penalty may be too weak to bound it."""
        return self.distance(problem, evaluation) > self.funnel

    def distance(self, problem: Problem, evaluation: Evaluation) -> float:
        if not len(self.units):
            return 0.0
        return float((problem.layout.excess(evaluation.values) / self.units).abs().max())

    def _cancel(self, evaluation: Evaluation, multipliers: Tensor) -> bool:
        """Whether the constraints pull against each other, or have lost their gradients."""
        net, gross = evaluation.vjp(multipliers).norm(), (multipliers * self.units).norm()
        return bool(net <= 1e-3 * gross) and self.penalty >= 1e8

    def _penalties(self) -> Tensor:
        return self.penalty * self.curvature / self.units.square()

    def _remeasure(self, problem: Problem, evaluation: Evaluation) -> None:
        """Follow gradients that have changed by orders of magnitude since the start."""
        if self.futile_raises:
            return
        measured = scaling.constraint_units(problem, evaluation)
        far = (measured > 0) & ((measured > 4 * self.units) | (measured < self.units / 4))
        self.units = torch.where(far, measured.clamp(self.units / 4, self.units * 4), self.units)

    def _set_funnel(self, problem: Problem, evaluation: Evaluation) -> None:
        length = scaling.length_scale(evaluation.point)
        self.funnel = max(10 * self.distance(problem, evaluation), length)
