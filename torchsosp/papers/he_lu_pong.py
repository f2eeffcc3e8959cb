"""He, Lu and Pong, "A Newton-CG based augmented Lagrangian method for finding a second-order
stationary point of nonconvex equality constrained optimization with complexity guarantees"."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from operator import mul
from typing import Any, NamedTuple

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
_GRADIENT_STEPS = 50  # in one step of the warm start


@dataclass(frozen=True)
class NewtonCGOptions:
    """The keywords of `paper`, with the paper's symbols and values."""

    backtracking: float = 0.8  # θ
    cg_accuracy: float = 0.5  # ζ
    sufficient_decrease: float = 0.2  # η
    max_step: float | None = None  # β of He, Huang and Lu
    failure_probability: float = 1e-3  # δ
    max_multiplier: float = 100.0  # Λ
    penalty: float = 10.0  # ρ₀
    contraction: float = 0.25  # α
    penalty_growth: float = 10.0  # r
    curvature_tol: float | None = None  # ε₂ (default: √tol)
    warm_start_penalty: float | None = None  # if given, first a first-order run that begins with it

    def __post_init__(self) -> None:
        fractions = ("backtracking", "cg_accuracy", "sufficient_decrease", "max_step")
        fractions_too = ("failure_probability", "contraction", "curvature_tol")
        require_between(0, 1, **{name: getattr(self, name) for name in fractions + fractions_too})
        require_positive(max_multiplier=self.max_multiplier, penalty=self.penalty)
        require_positive(warm_start_penalty=self.warm_start_penalty)
        require_between(1, math.inf, penalty_growth=self.penalty_growth)


def published_newton_cg(**options: Any) -> MethodFactory:
    return partial(PublishedNewtonCG, options=NewtonCGOptions(**options))


class Tolerances(NamedTuple):
    """Of one subproblem."""

    gradient: float
    curvature: float
    barrier_weight: float
    final: bool


class Pass(NamedTuple):
    """Without a trial, the subproblem is `solved` or else the line search has failed."""

    trial: Trial | None
    solved: bool
    curvature: float = math.nan


def newton_cg_pass(model: LocalModel, tolerances: Tolerances, options: NewtonCGOptions) -> Pass:
    """One pass through the loop of Algorithm 1."""
    gradient, epsilon = model.gradient, tolerances.curvature
    if float(gradient.norm()) > tolerances.gradient:
        found = capped_cg(model.product, gradient, epsilon, options.cg_accuracy)
        direction, curvature = found.vector, found.curvature
        negative = found.kind == "negative_curvature"
    else:
        risk, start = options.failure_probability, model.problem.random(len(gradient))
        budget = iteration_bound(model.product, start, epsilon, risk)
        pair = lowest_eigenpair(model.product, start, epsilon, risk, budget, 256)
        direction, curvature, negative = pair.vector, pair.value, True
        if curvature > -epsilon / 2:
            return Pass(None, True, curvature)
    length = -curvature if negative else float(direction.norm())  # (13) to (15)
    length = min(length, options.max_step or math.inf)
    sign = -1.0 if float(direction @ gradient) > 0 else 1.0
    step = sign * length * direction / direction.norm()
    rate = length**3 / 2 if negative else epsilon * length**2  # (17) and (16)
    required = options.sufficient_decrease * rate
    return Pass(
        backtrack(model, step, lambda t: required * t**2, options.backtracking), False, curvature
    )


def gradient_pass(model: LocalModel, tolerances: Tolerances, options: NewtonCGOptions) -> Pass:
    """The warm start's first-order method: gradient steps of Barzilai and Borwein's length."""
    last, length = None, 1.0
    for _ in range(_GRADIENT_STEPS):
        gradient, slope = model.gradient, float(model.gradient.norm())
        if slope <= tolerances.gradient:
            return Pass(last, last is None)
        step = -gradient * min(length, (options.max_step or math.inf) / slope)
        trial = backtrack(model, step, partial(mul, -1e-4 * float(step @ gradient)))
        if trial is None:
            break
        before, model, last = model, model.at(trial), trial
        move = model.evaluation.point - before.evaluation.point
        secant = float(move @ (model.plain_gradient - before.plain_gradient))
        moved = float(move @ before.plain_gradient) / slope  # its length in the local norm
        length = moved**2 / secant if secant > 0 else 1.0
    return Pass(last, False)


class PublishedNewtonCG(Method):
    """Algorithm 2. Each step is one pass of Algorithm 1, or the end of a subproblem."""

    algorithm = "PublishedNewtonCG"
    _saved = declare(
        "anchor outer penalty residual shift fresh warming strictness", refuge="fallback"
    )

    def __init__(self, problem: Problem, options: NewtonCGOptions) -> None:
        super().__init__(problem)
        self._options = options
        self.anchor = self.multipliers  # λ, inside the safeguarding ball
        self.outer = 0  # k
        self.penalty = options.warm_start_penalty or options.penalty
        self.residual = math.inf  # ‖c̃‖ after the last subproblem
        self.fallback: Tensor | None = None  # z, the nearly feasible point
        self.shift = self.multipliers  # c(z)
        self.fresh = True  # whether a subproblem begins
        self.warming = options.warm_start_penalty is not None
        self.strictness = 1.0

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation, layout = problem.evaluate(), problem.layout
        target = min(0.5, settings.tol * self.strictness)
        if len(self.anchor) < layout.size:
            self.anchor = self._safeguarded(layout.pad_multipliers(self.anchor))  # λ⁰
        self.shift = layout.pad(self.shift)
        if self.fallback is None:
            fallback = restored(problem, evaluation, target / 2)
            self.fallback, self.shift = fallback.point, layout.excess(fallback.values)
            if float(self.shift.norm()) > target * math.sqrt(len(self.shift)):
                self.shift = 0 * self.shift  # there is none: shifting would hide the violation
        tolerances = self._tolerances(problem, target)  # step 2
        model = self._model(problem, evaluation, settings, tolerances)
        if self.fresh and layout.size:
            at_fallback = self._model(
                problem, problem.evaluate(self.fallback), settings, tolerances
            )
            model = at_fallback if model.value > at_fallback.value else model  # (29)
        descend = gradient_pass if self.warming else newton_cg_pass
        trial, solved, curvature = descend(model, tolerances, self._options)  # step 3
        figures = {"penalty": self.penalty, "barrier_weight": tolerances.barrier_weight}
        self.multipliers, self.fresh = (trial or model).terms.multipliers, solved  # step 4
        signal: Signal | None = None if trial else "stalled"
        if solved:
            signal = self._update(model, tolerances, target)
        point = settings.scaled_move(problem, evaluation.point, (trial or model).evaluation.point)
        return Iteration(point, evaluation, {**figures, "min_curvature": curvature}, signal)

    def persist(self, escape: Tensor | None) -> bool:
        self.strictness /= 10
        return self.strictness > 1e-5

    def _tolerances(self, problem: Problem, target: float) -> Tolerances:
        given = self._options.curvature_tol
        finals = target, target**0.5 if given is None else given * self.strictness**0.5
        if not (problem.layout.size or problem.region):
            return Tolerances(*finals, 0.0, True)  # Algorithm 1 alone
        power = self.outer * math.log2(self._options.penalty_growth)
        gradient, curvature = (max(final, final**power) for final in finals)
        return Tolerances(gradient, curvature, 0.0, (gradient, curvature) == finals)

    def _model(
        self, problem: Problem, evaluation: Evaluation, settings: Settings, tolerances: Tolerances
    ) -> LocalModel:
        offset, weight = (
            evaluation.strict - evaluation.values - self.shift,
            tolerances.barrier_weight,
        )
        merit = AugmentedLagrangian(problem.layout, self.anchor, self.penalty, weight, offset)
        movable = settings.movable(problem)
        return LocalModel(problem, evaluation, merit, movable, BarrierTerm(weight))

    def _update(self, model: LocalModel, tolerances: Tolerances, target: float) -> Signal | None:
        """Steps 5 to 8."""
        options, estimate = self._options, model.terms.multipliers
        residual = float((estimate - self.anchor).norm()) / self.penalty
        violation = float(model.problem.layout.excess(model.evaluation.strict).norm())
        finished = tolerances.final and max(violation, residual) <= target
        if finished and not self.warming:
            return "stationary"
        self.anchor = self._safeguarded(estimate)
        if finished:  # Remark 4.2 (ii): the method proper begins here
            self.warming, self.outer, self.penalty = False, 0, options.penalty
            return None
        if not self.outer or residual > options.contraction * self.residual:
            self.penalty = min(self.penalty * options.penalty_growth, _LARGEST_PENALTY)
        self.outer, self.residual = self.outer + 1, residual
        return "infeasible" if self.penalty == _LARGEST_PENALTY else None

    def _safeguarded(self, multipliers: Tensor) -> Tensor:
        length, most = float(multipliers.norm()), self._options.max_multiplier
        return multipliers * (most / length) if length > most else multipliers
