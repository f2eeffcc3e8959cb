"""Dvurechensky and Staudigl, "Barrier algorithms for constrained non-convex optimization":
Algorithms 1 and 2, with the restarts of Remark 3.5."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.errors import require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.merit import AugmentedLagrangian
from torchsosp.linalg.basis import norm
from torchsosp.linalg.cubic import KrylovCubic, model_residual
from torchsosp.method import Iteration, Method, Settings, Signal

_LARGEST_ESTIMATE = 1e60


@dataclass(frozen=True)
class BarrierOptions:
    """The keywords of `FOABM.paper` and `SOABM.paper`."""

    lipschitz: float = 1.0  # L₀ or M₀
    first_tolerance: float | None = 0.1  # ε₀, halved at each restart; None: no restarts
    center: bool = True  # start at the analytic centre, where the sets are bounded
    subsolver_steps: int = 500  # `SOABM` only: the largest Krylov space for (38)

    def __post_init__(self) -> None:
        require_positive(lipschitz=self.lipschitz, first_tolerance=self.first_tolerance)
        require_positive(subsolver_steps=self.subsolver_steps)


class _Step(NamedTuple):
    point: Tensor | None  # None if no estimate passes
    finished: bool  # whether the stopping test holds
    figures: dict[str, float]


class _AdaptiveBarrier(Method):
    """Minimizes the potential F = f + μ h for μ = ε / (`_divisor` ν), then halves ε."""

    _divisor: ClassVar[float]
    _saved = declare("lipschitz accuracy uncentred short_steps strictness")

    def __init__(self, problem: Problem, options: BarrierOptions) -> None:
        super().__init__(problem)
        self._options = options
        self.lipschitz = options.lipschitz
        self.accuracy = options.first_tolerance  # ε
        self.uncentred = options.center
        self.short_steps = 0
        self.strictness = 1.0

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = here = problem.evaluate()
        if self.uncentred:
            here, self.uncentred = problem.evaluate(problem.region.centred(here.point)), False
        target = settings.tol * self.strictness
        accuracy, complexity = max(self.accuracy or 0, target), max(1.0, problem.region.complexity)
        weight = accuracy / (self._divisor * complexity)
        merit = AugmentedLagrangian(problem.layout, self.multipliers, 1.0)
        barrier = BarrierTerm(weight, in_hessian=False)
        model = LocalModel(problem, here, merit, settings.movable(problem), barrier)
        point, finished, own_figures = self._step(model, accuracy, complexity)
        signal: Signal | None = "stalled" if point is None else None
        point = here.point if point is None else point
        if finished:
            self.accuracy, self.short_steps = accuracy / 2, 0
            signal = "stationary" if accuracy <= target else None
        figures = {"lipschitz": self.lipschitz, "barrier_weight": weight, **own_figures}
        return Iteration(
            settings.scaled_move(problem, here.point, point), evaluation, figures, signal
        )

    def persist(self, escape: Tensor | None) -> bool:
        self.strictness /= 2
        return self.strictness > 1e-6

    @abstractmethod
    def _step(self, model: LocalModel, accuracy: float, complexity: float) -> _Step:
        """One iteration, with its search for the Lipschitz estimate."""


class PublishedFirstOrder(_AdaptiveBarrier):
    _divisor = 1.0
    algorithm = "PublishedFirstOrder"

    @property
    def second_order(self) -> bool:
        return False

    def _step(self, model: LocalModel, accuracy: float, complexity: float) -> _Step:
        direction, estimate = -model.gradient, self.lipschitz  # (23)
        length = float(direction.norm())
        if not length:
            return _Step(model.evaluation.point, True, {})
        while estimate < _LARGEST_ESTIMATE:
            size = min(1 / (estimate + 2 * model.barrier.weight), 1 / (2 * length))  # (24)
            if estimate > self.lipschitz and model.is_negligible(size * direction):
                break
            trial = model.problem.trial(model.destination(size * direction))
            allowed = estimate / 2 * (size * length) ** 2 + model.noise
            if trial is not None and _above_tangent(model, trial) <= allowed:  # (25)
                self.lipschitz = max(estimate / 2, 1e-30)
                return _Step(trial.point, length < accuracy / (3 * complexity), {})
            estimate *= 2
        return _Step(None, False, {})


class PublishedSecondOrder(_AdaptiveBarrier):
    _divisor = 4.0
    algorithm = "PublishedSecondOrder"

    def _step(self, model: LocalModel, accuracy: float, complexity: float) -> _Step:
        problem = model.problem
        random, tolerance = problem.random(len(model.gradient)), problem.parameters.epsilon**0.75
        most = self._options.subsolver_steps
        cubic = KrylovCubic(model.product, model.gradient, random, tolerance, most)
        estimate = first = max(self.lipschitz, 144 * accuracy)
        while estimate < _LARGEST_ESTIMATE:
            direction = cubic.solve(estimate).step  # (38)
            length = float(direction.norm())
            size = min(length, 1 / 2)  # (39)
            step = direction * size / (length or 1.0)
            if estimate > first and model.is_negligible(step):
                break
            trial = problem.trial(model.destination(step))
            if trial is not None and _fits(model, trial, estimate, size):
                self.lipschitz = estimate / 2
                short = length < math.sqrt(accuracy / (12 * estimate * complexity))
                self.short_steps = self.short_steps + 1 if short else 0
                solved = _is_minimizer(model, cubic, estimate, direction)
                if not solved:
                    problem.warn_once(
                        "SOABM.paper took a step that may not minimize its cubic model, so the "
                        f"paper's guarantee does not cover it. Raise subsolver_steps={most}, or "
                        "use float64."
                    )
                return _Step(trial.point, self.short_steps >= 2, {"subproblem_solved": solved})
            estimate *= 2
        return _Step(None, False, {})


def _is_minimizer(model: LocalModel, cubic: KrylovCubic, estimate: float, step: Tensor) -> bool:
    """Whether `step` is the global minimizer (38), to half of the digits that the dtype has."""
    accuracy, shift = model.problem.parameters.epsilon**0.5, estimate * norm(step) / 2
    residual = model_residual(model.product, model.gradient, estimate, step)
    scale = max(norm(model.gradient), shift * norm(step))
    if not scale:  # an exactly stationary point, where an eigenvalue of 0 is allowed
        return cubic.spectrum_is_above(-accuracy)
    return residual <= accuracy * scale and cubic.spectrum_is_above(-shift * (1 + accuracy))


def _above_tangent(model: LocalModel, trial: Evaluation) -> float:
    start = model.evaluation
    return float(trial.loss - start.loss - start.loss_gradient @ (trial.point - start.point))


def _fits(model: LocalModel, trial: Evaluation, estimate: float, size: float) -> bool:
    """Tests (40) and (41), with room for rounding."""
    move = trial.point - model.evaluation.point
    bend = model.plain_product(move)
    excess = _above_tangent(model, trial) - float(bend @ move) / 2
    if excess > estimate / 6 * size**3 + model.noise:
        return False
    try:
        change = trial.loss_gradient - model.evaluation.loss_gradient
    except FloatingPointError:
        return False
    return float(model.pull(change - bend).norm()) <= estimate / 2 * size**2 + 10 * model.noise
