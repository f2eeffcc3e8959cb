"""Algorithms 2.1, 5.1 and 6.1 of Wang's paper on cubic-regularized primal-dual methods."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.errors import require_between, require_non_negative, require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.merit import AugmentedLagrangian
from torchsosp.linalg.cubic import perturbed_gradient_descent
from torchsosp.method import Iteration, Method, MethodFactory, Settings


@dataclass(frozen=True)
class CubicOptions:
    """The keywords of `ICPD.paper` and `SCPD.paper`, with the paper's symbols."""

    cubic_weight: float = 10.0  # σ
    adaptive_cubic_weight: bool = False  # section 6.2
    penalty: float = 1.0  # β₁
    penalty_exponent: float = 2 / 9  # τ in β_k = β₁ k^τ; 1/3 is the first-order schedule
    penalty_increment: float | None = None  # Γ: if given, rule (6.1) replaces the schedule
    contraction: float = 0.9  # ϖ
    dual_step: float | None = None  # ρ₁ in ρ_k = ρ₁ k^−ι (default: β₁ / 2)
    dual_exponent: float = 1.1  # ι
    perturbation: float | None = None  # γ (default: formula (5.4))
    subsolver_steps: int = 100

    def __post_init__(self) -> None:
        require_positive(
            cubic_weight=self.cubic_weight,
            penalty=self.penalty,
            penalty_increment=self.penalty_increment,
            subsolver_steps=self.subsolver_steps,
        )
        require_non_negative(penalty_exponent=self.penalty_exponent, perturbation=self.perturbation)
        require_between(0, 1, contraction=self.contraction)
        require_between(0, self.penalty, dual_step=self.dual_step)
        require_between(1, math.inf, dual_exponent=self.dual_exponent)


def published_cubic(**options: Any) -> MethodFactory:
    return partial(PublishedCubic, options=CubicOptions(**options))


class PublishedCubic(Method):
    takes_hessian_closure = True
    algorithm = "PublishedCubic"
    _saved = declare("iteration penalty cubic_weight violation step_norm")

    def __init__(self, problem: Problem, options: CubicOptions) -> None:
        super().__init__(problem)
        self._options = options
        self.iteration = 0
        self.penalty = options.penalty
        self.cubic_weight = options.cubic_weight
        self.violation = math.inf
        self.step_norm = math.inf

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        curvature = problem.evaluate_hessian_batch() or evaluation
        self.multipliers = problem.layout.pad(self.multipliers)
        # Steps 5 to 7 need c at the new point, so they open the next iteration.
        self._update_duals(problem, evaluation)
        merit = self._merit(problem, evaluation)
        # The paper has no sets. Their barrier has summable weights, like the dual steps.
        barrier = BarrierTerm(max(settings.tol / 100, 0.1 / (1 + self.iteration) ** 2), 1.0)
        model = LocalModel(problem, evaluation, merit, settings.movable(problem), barrier)
        model.take_curvature_from(curvature)
        solution = perturbed_gradient_descent(
            model.product,
            model.gradient,
            self.cubic_weight,
            problem.random(len(model.gradient)),
            self._options.subsolver_steps,
            relative_tolerance=1e-3,
            noise=self._options.perturbation,
        )
        step = solution.step
        if self._options.adaptive_cubic_weight and not self._passes(model, step, solution.decrease):
            step = torch.zeros_like(step)
        step_norm = float(solution.step.norm())
        finished = max(step_norm, self.step_norm) < settings.tol
        self.step_norm, self.iteration = step_norm, self.iteration + 1
        start = evaluation.point
        point = settings.scaled_move(problem, start, model.destination(step))
        figures = {"cubic_weight": self.cubic_weight, "penalty": self.penalty}
        return Iteration(point, evaluation, figures, "stationary" if finished else None)

    def _merit(self, problem: Problem, evaluation: Evaluation) -> AugmentedLagrangian:
        offset = evaluation.strict - evaluation.values
        return AugmentedLagrangian(problem.layout, self.multipliers, self.penalty, offset=offset)

    def _update_duals(self, problem: Problem, evaluation: Evaluation) -> None:
        options, k = self._options, self.iteration
        violation = float(problem.layout.excess(evaluation.strict).norm())
        if k:
            # (2.8), as the convex combination that also keeps the signs of inequalities.
            dual_step = (options.dual_step or options.penalty / 2) * k**-options.dual_exponent
            estimate = self._merit(problem, evaluation).terms(evaluation.values).multipliers
            self.multipliers = self.multipliers.lerp(estimate, dual_step / self.penalty)
        if options.penalty_increment is None:
            self.penalty = options.penalty * (k + 1) ** options.penalty_exponent
        elif violation > options.contraction * self.violation:
            self.penalty += options.penalty_increment
        self.violation = violation

    def _passes(self, model: LocalModel, step: Tensor, predicted: float) -> bool:
        """The ratio test of section 6.2."""
        if predicted <= 0:
            return False
        trial = model.attempt(step, predicted)
        ratio = -1.0 if trial is None else trial.decrease / predicted
        if ratio < 0.1:
            self.cubic_weight = min(2 * self.cubic_weight, 1e30)
        elif ratio > 0.9:
            self.cubic_weight = max(self.cubic_weight / 2, 1e-8)
        return ratio >= 0.1
