"""The outer loop of an augmented Lagrangian: its multipliers, penalty and safeguards."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.first_order import fitted_multipliers
from torchsosp.fullbatch import scaling
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.merit import AugmentedLagrangian, Merit
from torchsosp.fullbatch.offsets import Offsets
from torchsosp.fullbatch.outer_loop import OuterLoop
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale

_LARGEST_PENALTY = 1e30  # still finite in float32
_PROGRESS = 0.9  # an update has failed unless it leaves less than this share of the residual
_TIGHTENING = 0.1  # of the subproblem's tolerance, after each failed update
_SHIFT_MET = 0.1  # offsets change once the shifted constraints are met to this share of their error
_UNIT_CHANGE = 4  # a unit follows only a change beyond this factor, and by at most as much

# Infeasibility is declared only where the loss no longer counts and the violation is stationary.
_HUGE_PENALTY = 1e8  # far above what a feasible problem needs in these units
_DOMINANCE = 1e6  # of the constraints' gradient terms over the loss's gradient
_STATIONARY = 1e-2  # of those terms: they must cancel each other down to this share


class MultiplierLoop(OuterLoop):
    """The method of multipliers. If `smooth`, the inequalities' slacks get a barrier.

    Entry i has the penalty `penalty * curvature / overlap / units[i]²`, so the iterates do not
    depend on the units of the loss or of any constraint.
    """

    takes_prices = True
    _saved = declare(
        "units offsets overlap peak penalty residual funnel",
        anchor="multipliers",
        futile_raises="failed_updates",
    )

    def __init__(self, problem: Problem, smooth: bool) -> None:
        super().__init__()
        self._smooth = smooth
        empty = problem.parameters.zeros(0)
        self.multipliers = empty  # λ
        self.units = empty  # about the length of each entry's gradient
        self.offsets = Offsets(empty)
        self.overlap = 1.0  # divides the penalty where many equalities have aligned gradients
        self.peak = 0.0  # the largest norm so far of the scaled violations
        self.penalty = TUNING.first_penalty
        self.residual = float("inf")  # at the last update, as a distance
        self.funnel = 0.0  # the distance from feasibility that steps may not exceed
        self.failed_updates = 0  # updates in a row that did not lower the residual

    def merit(self, problem: Problem, evaluation: Evaluation, barrier_weight: float) -> Merit:
        weight = barrier_weight * self._smooth
        return AugmentedLagrangian(
            problem.layout, self.multipliers, self._penalties(), weight, self.offsets.values
        )

    @property
    def still_trying(self) -> bool:
        return self.failed_updates > 0 and self.penalty < _LARGEST_PENALTY

    @property
    def stiff(self) -> bool:
        return self.penalty >= TUNING.growth**2 * TUNING.first_penalty

    @property
    def redundant(self) -> bool:
        return self.overlap >= TUNING.first_penalty**2

    @property
    def discontinuous(self) -> bool:
        return self.offsets.discontinuous

    def rescale(self, curvature: float) -> bool:
        """Follow only a large fall of the curvature: after a rise, the penalty grows by itself."""
        if not 0 < TUNING.growth * curvature < self.curvature or self.failed_updates:
            return super().rescale(curvature)
        self.curvature = curvature
        self.residual = float("inf")
        return bool(len(self.units))

    def renew(self, model: LocalModel, remaining: float, tol: float) -> bool:
        problem, evaluation, terms = model.problem, model.evaluation, model.terms
        if evaluation.strict is evaluation.values or self.failed_updates:
            return False
        errors = self.offsets.due(problem.layout, evaluation, terms.multipliers, tol)
        shifted = evaluation.values + self.offsets.values
        unmet = problem.layout.unpaid_excess(shifted, terms.multipliers) + shifted * (
            terms.multipliers * shifted < -tol
        )
        size = float((errors / self.units).norm())
        if not size or float((unmet / self.units).norm()) > _SHIFT_MET * size:
            return False
        if remaining > TUNING.solved * self.curvature * size**2:
            return False
        self.offsets.renew(problem.layout, errors)
        self.residual = float("inf")
        return True

    def tighten(self, problem: Problem, evaluation: Evaluation) -> None:
        """Raise the penalty within the first subproblem, as the root of the violation's fall.

        A fit that drives loss and violation to 0 together never finishes that subproblem. It needs
        a weak penalty to get near the solution, and a strong one for the last digits.
        """
        size = float((problem.layout.excess(evaluation.strict) / self.units).norm())
        self.peak = max(self.peak, size)
        wanted = TUNING.first_penalty * (self.peak / size) ** 0.5 if size else 0.0
        if 2 * self.penalty < wanted and not self.multipliers.any():
            self.penalty *= 2

    def is_stationary(self, model: LocalModel) -> bool:
        forces = model.terms.multipliers * self.units
        return float(model.gradient.norm()) <= _STATIONARY * float(forces.norm())

    def complexity(self, problem: Problem) -> float:
        return self._smooth * problem.layout.complexity

    def prepare(self, problem: Problem, evaluation: Evaluation) -> None:
        """Measure the units of constraints that are seen for the first time."""
        layout, known = problem.layout, len(self.units)
        self.offsets.follow(layout, evaluation)
        if known < layout.size:
            units = scaling.constraint_units(problem, evaluation)
            self.units = torch.cat([self.units, torch.where(units > 0, units, 1)[known:]])
            overlap = scaling.overlap(problem, evaluation, self.units)
            self.overlap = overlap * min(overlap, TUNING.first_penalty)
            self.units = self._evened(problem, self.units)
            self.multipliers = layout.pad_multipliers(self.multipliers)
            self._set_funnel(problem, evaluation)
            distance, near = (
                self.distance(problem, evaluation),
                TUNING.near * length_scale(evaluation.point),
            )
            if distance <= near and not self.multipliers.any():
                self.multipliers = fitted_multipliers(problem, evaluation)
            if distance <= near and self.multipliers.any():  # a solution is near, so stay with it
                self.funnel = max(TUNING.funnel * distance, near)

    def adopt(self, multipliers: Tensor) -> None:
        self.multipliers = multipliers

    def update(self, model: LocalModel, remaining: float, tol: float) -> bool:
        """λ ← λ + ρ r, and a larger ρ unless the residual r has contracted."""
        problem, evaluation, terms = model.problem, model.evaluation, model.terms
        estimate = torch.where(evaluation.weight > 0, terms.multipliers, self.multipliers)
        residuals = (estimate - self.multipliers) / self._penalties()
        # An inexact solve can look like a weak penalty, so each failure tightens the tolerance.
        enough = (
            TUNING.solved
            / self.overlap
            * _TIGHTENING ** min(self.failed_updates, TUNING.failed_updates)
        )
        if not len(residuals) or remaining > enough * float(
            residuals @ (estimate - self.multipliers)
        ):
            return False
        residual = float((residuals / self.units).abs().max())
        matters = float(residuals.abs().max()) > tol / TUNING.tol_margin
        if matters and residual > TUNING.contraction * self.residual:
            self._raise_penalty()
        failed = matters and residual > _PROGRESS * self.residual
        self.failed_updates = self.failed_updates + 1 if failed else 0
        self.residual = residual
        self.locally_infeasible = (
            self.failed_updates >= TUNING.failed_updates
            and self._dominate_loss(evaluation, estimate)
        )
        if not self.locally_infeasible:
            self.multipliers = estimate
        self._remeasure(problem, evaluation)
        self._set_funnel(problem, evaluation)
        return True

    def admits(self, problem: Problem, trial: Evaluation) -> bool:
        """Reject a step that leaves the funnel, and raise the penalty, which was too weak."""
        if self.distance(problem, trial) <= self.funnel:
            return True
        self._raise_penalty(TUNING.growth**0.5)
        return False

    def distance(self, problem: Problem, evaluation: Evaluation) -> float:
        if not len(self.units):
            return 0.0
        layout = problem.layout
        excess = layout.excess(evaluation.values + self.offsets.values)
        if layout.priced:
            excess = excess * layout.prices(excess).isinf()
        return float((excess / self.units).abs().max())

    def figures(self) -> dict[str, float]:
        return {"penalty": self.penalty}

    def _dominate_loss(self, evaluation: Evaluation, multipliers: Tensor) -> bool:
        slope = float(evaluation.loss_gradient.norm())
        return (
            self.penalty >= _HUGE_PENALTY
            and float((multipliers * self.units).norm()) > _DOMINANCE * slope
        )

    def _raise_penalty(self, factor: float = TUNING.growth) -> None:
        self.penalty = min(self.penalty * factor, _LARGEST_PENALTY)

    def _evened(self, problem: Problem, units: Tensor) -> Tensor:
        """Raise small units of redundant equalities: such a gradient is short only by chance."""
        if not self.redundant:
            return units
        units = units.clone()
        for block in problem.layout.blocks:
            if block.kind == "equality":
                units[block.span].clamp_min_(units[block.span].square().mean().sqrt())
        return units

    def _penalties(self) -> Tensor:
        return self.penalty * self.curvature / self.overlap / self.units.square()

    def _remeasure(self, problem: Problem, evaluation: Evaluation) -> None:
        """Follow gradients that have changed by orders of magnitude since the start."""
        if self.failed_updates:
            return
        measured = self._evened(problem, scaling.constraint_units(problem, evaluation))
        far = (measured > 0) & (
            (measured > _UNIT_CHANGE * self.units) | (measured < self.units / _UNIT_CHANGE)
        )
        self.units = torch.where(
            far, measured.clamp(self.units / _UNIT_CHANGE, self.units * _UNIT_CHANGE), self.units
        )

    def _set_funnel(self, problem: Problem, evaluation: Evaluation) -> None:
        length = length_scale(evaluation.point)
        self.funnel = max(TUNING.funnel * self.distance(problem, evaluation), length)
