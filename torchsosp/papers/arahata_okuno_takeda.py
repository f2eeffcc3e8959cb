"""Algorithms 1, 2 and 4 of Arahata, Okuno and Takeda, with the line searches of section 7."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.restore import interior_evaluation
from torchsosp.errors import require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.log_barrier import LogBarrier, eigenvalues, inverse, log_det
from torchsosp.fullbatch.searches.line_search import backtrack
from torchsosp.linalg.lanczos import lowest_eigenpair
from torchsosp.method import Iteration, Method, Settings, Signal


@dataclass(frozen=True)
class InteriorOptions:
    """The keywords of `NCPDIPM.paper`."""

    primal: bool = False  # Algorithm 4
    negative_curvature: bool = True  # Procedure 3
    barrier_weight: float = 0.3  # μ₁
    lipschitz: float = 1.0  # L₀, of the matrix function

    def __post_init__(self) -> None:
        require_positive(barrier_weight=self.barrier_weight, lipschitz=self.lipschitz)


class PublishedInteriorPoint(Method):
    """Descends on ψ = f − μ log det X + ν (⟨X, Z⟩ − μ log det X − μ log det Z), with ν = μ^0.1."""

    algorithm = "PublishedInteriorPoint"
    _saved = declare("weight duals curvature_steps strictness")

    def __init__(self, problem: Problem, options: InteriorOptions) -> None:
        super().__init__(problem)
        self._options = options
        self.weight = options.barrier_weight  # μ
        self.duals: Tensor | None = None  # Z
        self.curvature_steps = 0
        self.strictness = 1.0

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = interior_evaluation(problem)
        if self.duals is None:
            self.duals = self._central(problem, evaluation)
            self._lower_weight()
        signal: Signal | None = None
        while (point := self._procedures(problem, evaluation, settings)) is None:
            if self.weight <= settings.tol * self.strictness:
                point, signal = evaluation.point, "stationary"
                break
            self._lower_weight()
        figures = {"barrier_weight": self.weight, "curvature_steps": self.curvature_steps}
        point = settings.scaled_move(problem, evaluation.point, point)
        return Iteration(point, evaluation, figures, signal)

    def persist(self, escape: Tensor | None) -> bool:
        self.strictness /= 10
        return self.strictness > 1e-5

    def _lower_weight(self) -> None:
        self.weight = min(0.8 * self.weight, 10 * self.weight**1.5)

    def _central(self, problem: Problem, evaluation: Evaluation) -> Tensor:
        merit = LogBarrier(problem.layout, evaluation.weight > 0, self.weight)
        return merit.terms(evaluation.values).multipliers

    def _procedures(
        self, problem: Problem, evaluation: Evaluation, settings: Settings
    ) -> Tensor | None:
        """The point after the first update whose condition (22) fails; None if all hold."""
        options, layout, mu = self._options, problem.layout, self.weight
        nu, central = 0.0 if options.primal else mu**0.1, self._central(problem, evaluation)
        duals = self.duals = central if options.primal or self.duals is None else self.duals
        merit = LogBarrier(layout, evaluation.weight > 0, (1 + nu) * mu, tilt=nu * duals)
        slack = merit.slack(evaluation.values)
        if nu and layout.size and self._dual_update(problem, slack, duals, nu):
            return evaluation.point
        model = LocalModel(
            problem, evaluation, merit, settings.movable(problem), BarrierTerm(mu, 1)
        )
        self.multipliers = model.terms.multipliers
        scale = 1 + float(central.norm() + duals.norm())
        room = float(eigenvalues(layout, slack).min()) if layout.size else 1.0
        reach, slope = room / (2 * options.lipschitz), float(model.gradient.norm())
        trial = None
        if slope > mu * scale:
            step = -model.gradient
            trial = backtrack(model, step, lambda t: t * slope**2 / 2, length=reach / slope)
        if trial is None and options.negative_curvature:
            limit, start = mu * scale**2, problem.random(len(model.gradient))
            pair = lowest_eigenpair(model.product, start, limit * 1.1, 1e-3, 200, threshold=limit)
            if pair.value < -limit:
                step = -pair.vector if float(pair.vector @ model.gradient) > 0 else pair.vector
                trial = backtrack(model, step, lambda t: -t * t * pair.value / 6, length=reach)
                self.curvature_steps += trial is not None
        return None if trial is None else trial.evaluation.point

    def _dual_update(self, problem: Problem, slack: Tensor, duals: Tensor, nu: float) -> bool:
        """Update 1, if condition (22b) fails."""
        layout, mu = problem.layout, self.weight
        reciprocal = inverse(layout, duals)
        gradient = nu * (slack - mu * reciprocal)
        slope = float(gradient.norm())
        if not slope > mu**1.2 * (1 + mu * float(reciprocal.norm())):
            return False
        length, before = (
            float(eigenvalues(layout, duals).min()) / (2 * slope),
            log_det(layout, duals),
        )
        for _ in range(60):
            moved = torch.sub(duals, gradient, alpha=length)
            decrease = nu * (length * slack @ gradient + mu * (log_det(layout, moved) - before))
            if decrease >= length * slope**2 / 2:
                self.duals = moved
                return True
            length /= 2
        return False
