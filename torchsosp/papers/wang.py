"""Wang, "Complexity analysis of inexact cubic-regularized primal-dual methods for finding
second-order stationary points": Algorithms 2.1, 5.1 and 6.1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.errors import require_between, require_non_negative, require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.merit import AugmentedLagrangian
from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm
from torchsosp.linalg.cubic import FAILURE_PROBABILITY, KrylovCubic, model_residual
from torchsosp.linalg.lanczos import Lanczos, estimate_norm
from torchsosp.method import Iteration, Method, MethodFactory, Settings

_KRYLOV_STEPS, _DESCENT_STEPS, _MOST_RAISES = 250, 2000, 20
_STORED_HESSIAN = 200  # up to this many parameters a long descent is cheaper with the matrix


@dataclass(frozen=True)
class CubicOptions:
    """The keywords of `ICPD.paper` and `SCPD.paper`, with the paper's symbols."""

    cubic_weight: float = 10.0  # σ₁
    constant_cubic_weight: bool = False  # as in section 7, instead of (3.21)
    adaptive_cubic_weight: bool = False  # section 6.2, instead of (3.21)
    penalty: float = 1.0  # β₁
    penalty_exponent: float = 2 / 9  # τ in β_k = β₁ k^τ; 1/3 is the first-order schedule
    penalty_increment: float | None = None  # Γ: if given, rule (6.1) replaces the schedule
    contraction: float = 0.9  # ϖ
    dual_step: float | None = None  # ρ₁ in ρ_k = ρ₁ k^−ι (default: β₁ / 2)
    dual_exponent: float = 1.1  # ι
    subproblem_tol: float | None = None  # ω (default: tol³, as in Theorem 3.1)
    perturbation: float | None = None  # γ: if given, Algorithm 5.1 replaces the Krylov subsolver
    subsolver_steps: int | None = None  # the most, if Condition A is still not met

    def __post_init__(self) -> None:
        require_positive(
            cubic_weight=self.cubic_weight,
            penalty=self.penalty,
            penalty_increment=self.penalty_increment,
            subproblem_tol=self.subproblem_tol,
            subsolver_steps=self.subsolver_steps,
        )
        require_non_negative(penalty_exponent=self.penalty_exponent, perturbation=self.perturbation)
        require_between(0, 1, contraction=self.contraction)
        require_between(0, self.penalty, dual_step=self.dual_step)
        require_between(1, math.inf, dual_exponent=self.dual_exponent)


def published_cubic(**options: Any) -> MethodFactory:
    return partial(PublishedCubic, options=CubicOptions(**options))


class ConditionA(NamedTuple):
    """Tests that imply (2.7) without knowing the minimizer s*.

    With r the model's gradient at s, d = s* − s, and m the lowest eigenvalue of H + σ|s|/2,
    0 ≤ q(s) − q(s*) ≤ |r| |d| − m |d|² / 2 − σ (|s*| − |s|)² (|s| + 2 |s*|) / 12.
    """

    cubic_weight: float  # σ
    omega: float
    rounding: float  # a subsolver stops at this residual, even if the condition needs less

    def allowed_residual(self, length: float) -> float:
        """Where a subsolver stops."""
        return max(self._sufficient_residual(length), self.rounding)

    def holds(self, length: float, residual: float, is_above: Callable[[float], bool]) -> bool:
        """`is_above` tells whether every eigenvalue of H is known to be above a number."""
        sigma, root = self.cubic_weight, self.omega ** (1 / 3)
        if residual > sigma * root**2:  # (2.7c)
            return False
        spare = self._sufficient_residual(length) - residual
        if spare >= 0:  # a negative m counts like a further residual of |m| (|s| + |s*|) / 2
            least = -2 * spare / (2 * length + root)
        else:  # a positive m gives |d| ≤ 2 |r| / m for (2.7a), and |r|² / (2 m) for (2.7b)
            least = max(2 * residual / root, 9 * residual**2 / (sigma * self.omega))
        return is_above(least - sigma * length / 2)

    def _sufficient_residual(self, length: float) -> float:
        """For m = 0."""
        root = self.omega ** (1 / 3)
        for_length = self.cubic_weight * root**2 / 12  # (2.7a), and (2.7c)
        for_value = self.cubic_weight * self.omega / 18 / (2 * length + root)  # (2.7b)
        return min(for_length, for_value)


class _Subsolver(NamedTuple):
    """For subproblem (2.4) at one point, with any σ."""

    solve: Callable[[float], tuple[Tensor, bool]]  # a step, and whether the budget was enough
    meets_condition_a: Callable[[float, Tensor], bool]


def gradient_subsolver(
    product: Matvec, gradient: Tensor, random: Tensor, gamma: float, until: ConditionA, most: int
) -> tuple[Tensor, bool]:
    """Algorithm 5.1, and whether the perturbed model's residual fell to what `until` allows."""
    sigma, psi, slope = until.cubic_weight, estimate_norm(product, random), norm(gradient)
    longest = 2 * math.sqrt(slope / sigma) + 2 * psi / sigma  # S
    radius = psi / sigma + math.sqrt((psi / sigma) ** 2 + 2 * slope / sigma)  # R
    smoothness = max(
        psi + sigma * longest + 2.5 * math.sqrt(gamma * sigma), 4 * psi + 2 * sigma * radius
    )
    step, perturbed = torch.zeros_like(gradient), gradient + gamma * random / norm(random)
    residual = perturbed
    for _ in range(most if smoothness else 0):
        step = torch.sub(step, residual, alpha=0.5 / smoothness)  # η of (5.4)
        length = norm(step)
        residual = torch.add(perturbed + product(step), step, alpha=sigma * length / 2)
        if norm(residual) <= until.allowed_residual(length):
            return step, True
    return step, not smoothness


class PublishedCubic(Method):
    takes_hessian_closure = True
    algorithm = "PublishedCubic"
    _saved = declare("iteration penalty dual_steps cubic_weight excess violation step_norm")

    def __init__(self, problem: Problem, options: CubicOptions) -> None:
        super().__init__(problem)
        self._options = options
        self.iteration = 0
        self.penalty = options.penalty
        self.dual_steps = 0.0  # the sum of the ρ_t so far
        self.cubic_weight = options.cubic_weight
        self.excess = 1.0  # the factor on σ that the last step needed
        self.violation = math.inf
        self.step_norm = math.inf

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        curvature = problem.evaluate_hessian_batch() or evaluation
        self.multipliers = problem.layout.pad_multipliers(self.multipliers)
        # Steps 5 to 7 need c at the new point, so they open the next iteration.
        self._update_parameters(problem, evaluation)
        # The paper has no sets. Their barrier has summable weights, like the dual steps.
        barrier = BarrierTerm(max(settings.tol / 100, 0.1 / (1 + self.iteration) ** 2), 1.0)
        merit = self._merit(problem, evaluation)
        model = LocalModel(problem, evaluation, merit, settings.movable(problem), barrier)
        model.take_curvature_from(curvature)  # step 2
        subsolver = self._subsolver(model, settings.tol)
        step, sigma, solved = self._descending_step(model, subsolver)  # step 3
        condition_a = subsolver.meets_condition_a(sigma, step)
        # Rounding can put Condition A out of reach, so the end needs only a finished subsolver.
        finished = solved and max(norm(step), self.step_norm) < settings.tol  # step 4
        self.step_norm, self.iteration = norm(step), self.iteration + 1
        if self._options.adaptive_cubic_weight and not self._passes(model, step):
            step = torch.zeros_like(step)
        point = settings.scaled_move(problem, evaluation.point, model.destination(step))
        figures = {
            "cubic_weight": self.excess * self.cubic_weight,
            "penalty": self.penalty,
            "condition_a": condition_a,
        }
        return Iteration(point, evaluation, figures, "stationary" if finished else None)

    def _descending_step(
        self, model: LocalModel, subsolver: _Subsolver
    ) -> tuple[Tensor, float, bool]:
        """The step, its σ, and whether the subsolver finished.

        With σ as in (3.21) a step lowers the augmented Lagrangian. If not, σ was too small.
        """
        self.excess = max(1.0, self.excess / 4)
        for _ in range(_MOST_RAISES):
            sigma = self.excess * self.cubic_weight
            step, solved = subsolver.solve(sigma)
            if self._options.adaptive_cubic_weight or model.is_negligible(step):
                break
            trial = model.problem.trial(model.destination(step))
            if trial is not None and model.value_at(trial) <= model.value + model.noise:
                break
            self.excess = min(4 * self.excess, 4.0**_MOST_RAISES)
        return step, sigma, solved

    def _subsolver(self, model: LocalModel, tol: float) -> _Subsolver:
        options, gradient, gamma = self._options, model.gradient, self._options.perturbation
        random, epsilon = model.problem.random(len(gradient)), model.problem.parameters.epsilon
        omega, rounding = options.subproblem_tol or tol**3, epsilon**0.75 * norm(gradient)
        most = options.subsolver_steps or (_KRYLOV_STEPS if gamma is None else _DESCENT_STEPS)
        product: Matvec = model.product

        def meets(is_above: Callable[[float], bool], sigma: float, step: Tensor) -> bool:
            residual = model_residual(product, gradient, sigma, step)
            return ConditionA(sigma, omega, rounding).holds(norm(step), residual, is_above)

        if gamma is None:
            cubic = KrylovCubic(product, gradient, random, 0.0, most)

            def by_krylov(sigma: float) -> tuple[Tensor, bool]:
                step = cubic.solve(sigma, ConditionA(sigma, omega, rounding).allowed_residual).step
                return step, cubic.size < most or cubic.size == len(gradient)

            return _Subsolver(by_krylov, partial(meets, cubic.spectrum_is_above))
        if len(gradient) <= min(_STORED_HESSIAN, most):
            units = torch.eye(len(gradient)).to(gradient)
            product = torch.stack([product(unit) for unit in units]).mv
        # The perturbation is itself a residual of γ, so a far smaller one would gain nothing.
        rounding = max(rounding, gamma / 12)

        def by_descent(sigma: float) -> tuple[Tensor, bool]:
            until = ConditionA(sigma, omega, rounding)
            return gradient_subsolver(product, gradient, random, gamma, until, most)

        probe, size = Lanczos(product, random), min(most, _KRYLOV_STEPS)
        is_above = partial(probe.spectrum_is_above, risk=FAILURE_PROBABILITY, max_size=size)
        return _Subsolver(by_descent, partial(meets, is_above))

    def _merit(self, problem: Problem, evaluation: Evaluation) -> AugmentedLagrangian:
        offset = evaluation.strict - evaluation.values
        return AugmentedLagrangian(problem.layout, self.multipliers, self.penalty, offset=offset)

    def _update_parameters(self, problem: Problem, evaluation: Evaluation) -> None:
        options, k = self._options, self.iteration
        violation = float(problem.layout.excess(evaluation.strict).norm())
        if k:
            # (2.8), as the convex combination that also keeps the signs of inequalities.
            dual_step = (options.dual_step or options.penalty / 2) * k**-options.dual_exponent
            estimate = self._merit(problem, evaluation).terms(evaluation.values).multipliers
            self.multipliers = self.multipliers.lerp(estimate, dual_step / self.penalty)
            self.dual_steps += dual_step
        if options.penalty_increment is None:
            self.penalty = options.penalty * (k + 1) ** options.penalty_exponent
        elif violation > options.contraction * self.violation:
            self.penalty += options.penalty_increment  # (6.1)
        self.violation = violation
        if not (options.constant_cubic_weight or options.adaptive_cubic_weight):
            # (3.21) grows no faster than α_k, whatever its Lipschitz constants are.
            alpha = self.dual_steps + self.penalty
            self.cubic_weight = options.cubic_weight * alpha / options.penalty

    def _passes(self, model: LocalModel, step: Tensor) -> bool:
        """The ratio test of section 6.2."""
        predicted = -float(step @ (model.gradient + model.product(step) / 2))
        predicted -= self.cubic_weight / 6 * norm(step) ** 3
        if predicted <= 0:
            return False
        trial = model.attempt(step, predicted)
        ratio = -1.0 if trial is None else trial.decrease / predicted
        if ratio < 0.1:
            self.cubic_weight = min(2 * self.cubic_weight, 1e30)
        elif ratio > 0.9:
            self.cubic_weight = max(self.cubic_weight / 2, 1e-8)
        return ratio >= 0.1
