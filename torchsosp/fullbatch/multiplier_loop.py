"""The outer loop of an augmented Lagrangian: its multipliers, penalty and safeguards."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.first_order import fitted_multipliers
from torchsosp.fullbatch import scaling
from torchsosp.fullbatch.merit import AugmentedLagrangian, Merit, Terms
from torchsosp.fullbatch.offsets import Offsets
from torchsosp.fullbatch.outer_loop import OuterLoop
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale

_LARGEST_PENALTY = 1e30


class MultiplierLoop(OuterLoop):
    """The method of multipliers. If `smooth`, the inequalities' slacks get a barrier.

    Entry i has the penalty `penalty * curvature / overlap / units[i]²`, so the iterates do not
    depend on the units of the loss or of any constraint.
    """

    takes_prices = True
    _saved = declare("anchor units offsets overlap peak penalty residual funnel futile_raises")

    def __init__(self, problem: Problem, smooth: bool) -> None:
        super().__init__()
        self._smooth = smooth
        empty = problem.parameters.zeros(0)
        self.anchor = empty  # λ
        self.units = empty
        self.offsets = Offsets(empty)
        self.overlap = 1.0  # where many equalities pull together, they begin as stiff as the loss
        self.peak = 0.0  # the longest vector of distances from feasibility
        self.penalty = TUNING.first_penalty
        self.residual = float("inf")  # at the last update, as a distance
        self.funnel = 0.0  # the distance from feasibility that steps may not exceed
        self.futile_raises = 0

    def merit(self, problem: Problem, evaluation: Evaluation, barrier_weight: float) -> Merit:
        weight = barrier_weight * self._smooth
        return AugmentedLagrangian(
            problem.layout, self.anchor, self._penalties(), weight, self.offsets.values
        )

    @property
    def still_trying(self) -> bool:
        return self.futile_raises > 0 and self.penalty < _LARGEST_PENALTY

    @property
    def stiff(self) -> bool:
        return self.penalty >= TUNING.growth**2 * TUNING.first_penalty

    @property
    def redundant(self) -> bool:
        return self.overlap >= TUNING.first_penalty**2

    @property
    def jumpy(self) -> bool:
        return self.offsets.jumpy

    def rescale(self, curvature: float) -> bool:
        """A scale that has grown needs no care, as the penalty rises when it has to."""
        if not 0 < TUNING.growth * curvature < self.curvature or self.futile_raises:
            return super().rescale(curvature)
        self.curvature = curvature
        self.residual = float("inf")
        return bool(len(self.units))

    def renew(
        self,
        problem: Problem,
        evaluation: Evaluation,
        terms: Terms,
        remaining: float,
        tol: float,
    ) -> bool:
        if evaluation.strict is evaluation.values or self.futile_raises:
            return False
        errors = self.offsets.due(problem.layout, evaluation, terms.multipliers, tol)
        shifted = evaluation.values + self.offsets.values
        unmet = problem.layout.unpaid_excess(shifted, terms.multipliers) + shifted * (
            terms.multipliers * shifted < -tol
        )
        size = float((errors / self.units).norm())
        if not size or float((unmet / self.units).norm()) > 0.1 * size:
            return False
        if remaining > TUNING.solved * self.curvature * size**2:
            return False
        self.offsets.renew(problem.layout, errors)
        self.residual = float("inf")
        return True

    def tighten(self, problem: Problem, evaluation: Evaluation) -> None:
        """A fit that drives loss and violation to 0 together never ends its first subproblem.

        A weak penalty lets it find the solution's shape, and a strong one its last digits. So the
        penalty grows as the root of how far the violation has fallen.
        """
        size = float((problem.layout.excess(evaluation.strict) / self.units).norm())
        self.peak = max(self.peak, size)
        wanted = TUNING.first_penalty * (self.peak / size) ** 0.5 if size else 0.0
        if 2 * self.penalty < wanted and not self.anchor.any():
            self.penalty *= 2

    def is_stationary(self, gradient: Tensor, terms: Terms) -> bool:
        return float(gradient.norm()) <= 1e-2 * float((terms.multipliers * self.units).norm())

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
            self.anchor = layout.pad_multipliers(self.anchor)
            self._set_funnel(problem, evaluation)
            distance, near = (
                self.distance(problem, evaluation),
                TUNING.near * length_scale(evaluation.point),
            )
            if distance <= near and not self.anchor.any():
                self.anchor = fitted_multipliers(problem, evaluation)
            if distance <= near and self.anchor.any():  # a solution is near, so stay with it
                self.funnel = max(TUNING.funnel * distance, near)

    def adopt(self, multipliers: Tensor) -> None:
        self.anchor = multipliers

    def update(
        self,
        problem: Problem,
        evaluation: Evaluation,
        terms: Terms,
        remaining: float,
        tol: float,
    ) -> bool:
        """λ ← λ + ρ r, and a larger ρ unless the residual r has contracted."""
        estimate = torch.where(evaluation.weight > 0, terms.multipliers, self.anchor)
        residuals = (estimate - self.anchor) / self._penalties()
        # Before the penalty is blamed again, make ever surer that the subproblem is solved.
        enough = TUNING.solved / self.overlap * 0.1 ** min(self.futile_raises, TUNING.futile_raises)
        if not len(residuals) or remaining > enough * float(residuals @ (estimate - self.anchor)):
            return False
        residual = float((residuals / self.units).abs().max())
        matters = float(residuals.abs().max()) > tol / 10
        if matters and residual > TUNING.contraction * self.residual:
            self._raise_penalty()
        futile = matters and residual > 0.9 * self.residual
        self.futile_raises = self.futile_raises + 1 if futile else 0
        self.residual = residual
        self.exhausted = self.futile_raises >= TUNING.futile_raises and self._dwarf_loss(
            evaluation, estimate
        )
        if not self.exhausted:
            self.anchor = estimate
        self._remeasure(problem, evaluation)
        self._set_funnel(problem, evaluation)
        return True

    def admits(self, problem: Problem, trial: Evaluation) -> bool:
        """If the loss pulls far from feasibility, the penalty may be too weak to bound it."""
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

    def _dwarf_loss(self, evaluation: Evaluation, multipliers: Tensor) -> bool:
        slope = float(evaluation.gradient(0 * multipliers).norm())
        return self.penalty >= 1e8 and float((multipliers * self.units).norm()) > 1e6 * slope

    def _raise_penalty(self, factor: float = TUNING.growth) -> None:
        self.penalty = min(self.penalty * factor, _LARGEST_PENALTY)

    def _evened(self, problem: Problem, units: Tensor) -> Tensor:
        """Among a network's values, a short gradient is an accident of the start."""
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
        if self.futile_raises:
            return
        measured = self._evened(problem, scaling.constraint_units(problem, evaluation))
        far = (measured > 0) & ((measured > 4 * self.units) | (measured < self.units / 4))
        self.units = torch.where(far, measured.clamp(self.units / 4, self.units * 4), self.units)

    def _set_funnel(self, problem: Problem, evaluation: Evaluation) -> None:
        length = length_scale(evaluation.point)
        self.funnel = max(TUNING.funnel * self.distance(problem, evaluation), length)
