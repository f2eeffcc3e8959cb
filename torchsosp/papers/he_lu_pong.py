"""Algorithms 1 and 2 of the Newton-CG based AL and barrier-AL papers, which share their form."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.restore import restored
from torchsosp.errors import require_between, require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.merit import AugmentedLagrangian
from torchsosp.fullbatch.searches.line_search import backtrack
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.linalg.lanczos import iteration_bound, lowest_eigenpair
from torchsosp.method import Iteration, Method, MethodFactory, Settings, Signal

_LARGEST_PENALTY = 1e20


@dataclass(frozen=True)
class NewtonCGOptions:
    """The keywords of `paper`, with the papers' symbols and He, Lu and Pong's values."""

    backtracking: float = 0.8  # θ
    cg_accuracy: float = 0.5  # ζ
    sufficient_decrease: float = 0.2  # η
    max_step: float | None = None  # β, in the local norm
    failure_probability: float = 1e-3  # δ
    max_multiplier: float = 100.0  # Λ
    penalty: float = 10.0  # ρ₀
    contraction: float = 0.25  # α
    penalty_growth: float = 10.0  # r

    def __post_init__(self) -> None:
        fractions = ("backtracking", "cg_accuracy", "sufficient_decrease", "max_step")
        fractions_too = ("failure_probability", "contraction")
        require_between(0, 1, **{name: getattr(self, name) for name in fractions + fractions_too})
        require_positive(max_multiplier=self.max_multiplier, penalty=self.penalty)
        require_between(1, math.inf, penalty_growth=self.penalty_growth)


BARRIER_OPTIONS = NewtonCGOptions(
    0.5, 0.5, 0.01, 0.9, max_multiplier=1e3, penalty=100.0, penalty_growth=1.5
)


def published_newton_cg(barrier: bool, **options: Any) -> MethodFactory:
    defaults = BARRIER_OPTIONS if barrier else NewtonCGOptions()
    return partial(PublishedNewtonCG, options=replace(defaults, **options), barrier=barrier)


def newton_cg_step(
    model: LocalModel, gradient_tol: float, curvature_tol: float, options: NewtonCGOptions
) -> tuple[Trial | None, float]:
    """One pass of Algorithm 1 and the curvature it met. None: the subproblem is finished."""
    gradient, cap = model.gradient, options.max_step or math.inf
    if float(gradient.norm()) > gradient_tol:
        found = capped_cg(model.product, gradient, curvature_tol, options.cg_accuracy)
        direction, curvature = found.vector, found.curvature
        negative = found.kind == "negative_curvature"
    else:
        risk, start = options.failure_probability, model.problem.random(len(gradient))
        budget = iteration_bound(model.product, start, curvature_tol, risk)
        pair = lowest_eigenpair(model.product, start, curvature_tol, risk, budget, 256)
        direction, curvature, negative = pair.vector, pair.value, True
        if curvature > -curvature_tol / 2:
            return None, curvature
    # The hybrid line search: a cubic decrease along negative curvature, else a quadratic one.
    length = min(-curvature if negative else float(direction.norm()), cap)
    rate = length**3 / 2 if negative else curvature_tol * length**2
    sign = -1.0 if float(direction @ gradient) > 0 else 1.0
    step = sign * length * direction / direction.norm()
    required = options.sufficient_decrease * rate
    return backtrack(model, step, lambda t: required * t**2, options.backtracking), curvature


class PublishedNewtonCG(Method):
    algorithm = "PublishedNewtonCG"
    _saved = declare("anchor outer penalty residual refuge shift fresh strictness")

    def __init__(self, problem: Problem, options: NewtonCGOptions, barrier: bool) -> None:
        super().__init__(problem)
        self._options, self._barrier = options, barrier
        self.anchor = self.multipliers  # λ, inside the safeguarding ball
        self.outer = 0  # k
        self.penalty = options.penalty
        self.residual = math.inf  # ‖c̃‖ after the last subproblem
        self.refuge: Tensor | None = None  # z, the nearly feasible point
        self.shift = self.multipliers  # c(z)
        self.fresh = True  # whether a subproblem begins
        self.strictness = 1.0

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        target = min(0.5, settings.tol * self.strictness)
        self.anchor, self.shift = problem.layout.pad(self.anchor), problem.layout.pad(self.shift)
        if self.refuge is None:
            refuge = restored(problem, evaluation, target / 2)
            self.refuge, self.shift = refuge.point, problem.layout.excess(refuge.values)
            if float(self.shift.norm()) > target * math.sqrt(len(self.shift)):
                self.shift = 0 * self.shift  # there is none: shifting would hide the violation
        accuracy, weight = self._schedule(problem, target)
        model = self._model(problem, evaluation, settings, weight)
        if self.fresh and problem.layout.size:
            refuge_model = self._model(problem, problem.evaluate(self.refuge), settings, weight)
            model = refuge_model if model.value > refuge_model.value else model
        gradient_tol = weight or accuracy
        trial, curvature = newton_cg_step(model, gradient_tol, gradient_tol**0.5, self._options)
        figures = {"penalty": self.penalty, "barrier_weight": weight, "min_curvature": curvature}
        self.multipliers, self.fresh = (trial or model).terms.multipliers, trial is None
        signal = self._update(model, accuracy, target) if trial is None else None
        point = settings.scaled_move(problem, evaluation.point, (trial or model).evaluation.point)
        return Iteration(point, evaluation, figures, signal)

    def persist(self, escape: Tensor | None) -> bool:
        self.strictness /= 10
        return self.strictness > 1e-5

    def _schedule(self, problem: Problem, target: float) -> tuple[float, float]:
        """max(ε, ωᵏ) with ω = r^(log ε / log 2), and the barrier weight of (45)."""
        ratio = self._options.penalty_growth ** math.log2(target)
        unconstrained = not (problem.layout.size or problem.region)
        accuracy = target if unconstrained else max(target, ratio**self.outer)
        complexity = problem.region.complexity + problem.layout.complexity
        return accuracy, accuracy / (2 * math.sqrt(complexity) + 2) if self._barrier else 0.0

    def _model(
        self, problem: Problem, evaluation: Evaluation, settings: Settings, weight: float
    ) -> LocalModel:
        offset = evaluation.strict - evaluation.values - self.shift
        merit = AugmentedLagrangian(problem.layout, self.anchor, self.penalty, weight, offset)
        movable = settings.movable(problem)
        return LocalModel(problem, evaluation, merit, movable, BarrierTerm(weight))

    def _update(self, model: LocalModel, accuracy: float, target: float) -> Signal | None:
        """Steps 3 to 7 of Algorithm 2."""
        options, estimate = self._options, model.terms.multipliers
        residual = float((estimate - self.anchor).norm()) / self.penalty
        violation = float(model.problem.layout.excess(model.evaluation.strict).norm())
        if accuracy <= target and max(violation, residual) <= target:
            return "stationary"
        self.anchor = estimate * min(1.0, options.max_multiplier / (float(estimate.norm()) or 1))
        if not self.outer or residual > options.contraction * self.residual:
            self.penalty = min(self.penalty * options.penalty_growth, _LARGEST_PENALTY)
        self.outer, self.residual = self.outer + 1, residual
        return "infeasible" if self.penalty == _LARGEST_PENALTY else None
