"""Arahata, Okuno and Takeda, "Complexity analysis of interior-point methods for second-order
stationary points of nonlinear semidefinite optimization problems": Algorithms 1, 2 and 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.restore import interior_evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.errors import require_positive
from torchsosp.fullbatch.barrier_loop import BarrierTerm
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.log_barrier import LogBarrier, eigenvalues, inverse, log_det
from torchsosp.fullbatch.searches.line_search import backtrack
from torchsosp.linalg.cubic import FAILURE_PROBABILITY
from torchsosp.linalg.lanczos import Eigenpair, lowest_eigenpair
from torchsosp.method import Iteration, Method, Settings, Signal

Operator = Callable[[Tensor], Tensor]

_CURVATURE_MARGIN = 1.1  # Lanczos needs a gap between what it must find and what it rules out
_STORED_NUMBERS, _FEWEST_VECTORS = 2**25, 64  # the size of its basis


@dataclass(frozen=True)
class InteriorOptions:
    """The keywords of `NCPDIPM.paper`. With L₁ and L₂ the steps are fixed, not searched for."""

    primal: bool = False  # Algorithm 4
    negative_curvature: bool = True  # Procedure 3
    barrier_weight: float = 0.3  # μ₁
    lipschitz: float = 1.0  # L₀, of the matrix function
    gradient_lipschitz: float | None = None  # L₁
    hessian_lipschitz: float | None = None  # L₂
    scaling: Operator | None = None  # H_ℓ, on the flat gradient
    scaling_bounds: tuple[float, float] = (1.0, 1.0)  # h_min and h_max
    dual_scaling: Operator | None = None  # ℋ_ℓ, on the flat constraint entries
    dual_scaling_bounds: tuple[float, float] = (1.0, 1.0)  # κ_min and κ_max
    lanczos_steps: int = 1000  # the most Hessian products for one test of the curvature

    def __post_init__(self) -> None:
        require_positive(
            barrier_weight=self.barrier_weight,
            lipschitz=self.lipschitz,
            gradient_lipschitz=self.gradient_lipschitz,
            hessian_lipschitz=self.hessian_lipschitz,
            lanczos_steps=self.lanczos_steps,
        )
        if (self.gradient_lipschitz is None) != (self.hessian_lipschitz is None):
            raise ValueError("Fixed steps need both gradient_lipschitz and hessian_lipschitz.")
        for least, most in (self.scaling_bounds, self.dual_scaling_bounds):
            if not 0 < least <= most:
                raise ValueError(f"Invalid bounds {least, most} of a scaling: give 0 < min <= max.")


class _NoStep(Exception):
    """A condition cannot be decided, or it fails and its update finds no better point."""


class _Norms(NamedTuple):
    """Of the present X and Z. The norms are Frobenius's."""

    lowest: float  # λ_min(X)
    inverse: float  # ‖X⁻¹‖
    duals: float  # ‖Z‖


class PublishedInteriorPoint(Method):
    """Descends on ψ = f − μ log det X + ν (⟨X, Z⟩ − μ log det X − μ log det Z), with ν = μ^0.1.

    The tolerances are those of section 7: ε_g = ε_H = μ and ε_μ = μ^1.2.
    """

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
        """One update of Algorithm 2. Where none is due, Algorithm 1 lowers μ first."""
        evaluation = interior_evaluation(problem)
        if self.duals is None:
            self.duals = self._central(problem, evaluation)
            self._lower_weight()
        signal: Signal | None = None
        try:
            while (point := self._procedures(problem, evaluation, settings)) is None:
                if self.weight <= settings.tol * self.strictness:
                    point, signal = evaluation.point, "stationary"
                    break
                self._lower_weight()
        except _NoStep:
            point, signal = evaluation.point, "stalled"
        figures = {"barrier_weight": self.weight, "curvature_steps": self.curvature_steps}
        point = settings.scaled_move(problem, evaluation.point, point)
        return Iteration(point, evaluation, figures, signal)

    def persist(self, escape: Tensor | None) -> bool:
        self.strictness /= 10
        return self.strictness > 1e-5

    @property
    def _nu(self) -> float:
        return 0.0 if self._options.primal else float(self.weight**0.1)

    def _lower_weight(self) -> None:
        self.weight = min(0.8 * self.weight, 10 * self.weight**1.5)

    def _central(self, problem: Problem, evaluation: Evaluation) -> Tensor:
        merit = LogBarrier(problem.layout, evaluation.weight > 0, self.weight)
        return merit.terms(evaluation.values).multipliers

    def _procedures(
        self, problem: Problem, evaluation: Evaluation, settings: Settings
    ) -> Tensor | None:
        """The point after the first update whose condition (22) fails; None if all hold."""
        layout, mu, nu = problem.layout, self.weight, self._nu
        central = self._central(problem, evaluation)
        duals = self.duals = central if self._options.primal or self.duals is None else self.duals
        merit = LogBarrier(layout, evaluation.weight > 0, (1 + nu) * mu, tilt=nu * duals)
        slack, reciprocal = merit.slack(evaluation.values), inverse(layout, duals)
        by_duals = nu * (slack - mu * reciprocal)
        if by_duals.norm() > mu**1.2 * (1 + mu * reciprocal.norm()):  # Procedure 1
            self.duals = self._update_1(layout, slack, duals, by_duals)
            return evaluation.point
        movable = settings.movable(problem)
        model = LocalModel(problem, evaluation, merit, movable, BarrierTerm(mu, 1))
        self.multipliers = model.terms.multipliers
        lowest = float(eigenvalues(layout, slack).min()) if layout.size else 1.0
        norms = _Norms(lowest, float(central.norm()) / mu, float(duals.norm()))
        scale = 1 + mu * norms.inverse + norms.duals
        if model.gradient.norm() > mu * scale:  # Procedure 2
            return self._update_2(model, norms)
        if not self._options.negative_curvature:
            return None
        pair = self._negative_curvature(model, mu * scale**2)  # Procedure 3
        return None if pair is None else self._update_3(model, norms, pair.vector, pair.value)

    def _negative_curvature(self, model: LocalModel, limit: float) -> Eigenpair | None:
        """A direction with curvature below `-limit`, or None if Lanczos rules one out."""
        start, budget = model.problem.random(len(model.gradient)), self._options.lanczos_steps
        stored = min(len(start), max(_FEWEST_VECTORS, _STORED_NUMBERS // len(start)))
        tolerance = _CURVATURE_MARGIN * limit
        pair = lowest_eigenpair(
            model.product, start, tolerance, FAILURE_PROBABILITY, budget, stored, threshold=limit
        )
        if pair.value < -limit:
            return pair
        # Within the budget only rounding error denies a certificate, and more products cannot help.
        if pair.certified or pair.products < budget:
            return None
        model.problem.warn_once(
            "NCPDIPM.paper could neither find negative curvature nor rule it out, so it keeps its "
            f"barrier weight. Raise lanczos_steps={budget}."
        )
        raise _NoStep

    def _update_1(self, layout: Layout, slack: Tensor, duals: Tensor, gradient: Tensor) -> Tensor:
        options, mu, nu = self._options, self.weight, self._nu
        direction, rate = _scaled(gradient, options.dual_scaling, options.dual_scaling_bounds)
        length = float(eigenvalues(layout, duals).min() / (2 * direction.norm()))
        if options.gradient_lipschitz is not None:
            smoothness = 2 * mu * nu * float(inverse(layout, duals).norm()) ** 2  # l_Z
            return duals + min(1 / smoothness, length) * direction
        for _ in range(60):
            moved = duals + length * direction
            gained = mu * (log_det(layout, moved) - log_det(layout, duals))
            if nu * (gained - length * slack @ direction) >= length * rate:
                return moved
            length /= 2
        raise _NoStep

    def _update_2(self, model: LocalModel, norms: _Norms) -> Tensor:
        options, mu, nu = self._options, self.weight, self._nu
        direction, rate = _scaled(model.gradient, options.scaling, options.scaling_bounds)
        l0, l1 = options.lipschitz, options.gradient_lipschitz
        length = norms.lowest / (2 * l0 * float(direction.norm()))
        if l1 is None:
            return _searched(model, direction, lambda t: t * rate, length)
        barrier = 2 * l0**2 * norms.inverse**2 + l1 * norms.inverse
        smoothness = l1 + nu * l1 * norms.duals + (1 + nu) * mu * barrier  # l_x
        return _taken(model, min(length, 1 / smoothness) * direction)

    def _update_3(
        self, model: LocalModel, norms: _Norms, direction: Tensor, lowest: float
    ) -> Tensor:
        options, mu, nu = self._options, self.weight, self._nu
        direction = -direction if float(direction @ model.gradient) > 0 else direction
        l0, l1, l2 = options.lipschitz, options.gradient_lipschitz, options.hessian_lipschitz
        length = norms.lowest / (2 * l0)
        self.curvature_steps += 1
        if l1 is None or l2 is None:
            return _searched(model, direction, lambda t: -t * t * lowest / 6, length)
        size = norms.inverse
        barrier = l2 * size + 4 * l1 * l0 * size**2 + 6 * l0**3 * size**3
        smoothness = l2 + nu * l2 * norms.duals + (1 + nu) * mu * barrier  # l_xx
        return _taken(model, min(-2 * lowest / smoothness, length) * direction)


def _scaled(
    gradient: Tensor, scaling: Operator | None, bounds: tuple[float, float]
) -> tuple[Tensor, float]:
    """The direction, and the decrease that a unit step along it must bring."""
    (least, most), square = bounds, float(gradient @ gradient)
    image = gradient if scaling is None else scaling(gradient)
    if not 0.999 * least * square <= float(gradient @ image) <= 1.001 * most * square:
        raise ValueError(f"A scaling has an eigenvalue outside its bounds {bounds}: widen them.")
    return -least / most**2 * image, (least / most) ** 2 / 2 * square


def _searched(
    model: LocalModel, direction: Tensor, required: Callable[[float], float], length: float
) -> Tensor:
    trial = backtrack(model, direction, required, length=length)
    if trial is None:
        raise _NoStep
    return trial.evaluation.point


def _taken(model: LocalModel, step: Tensor) -> Tensor:
    trial = model.problem.trial(model.destination(step))
    if trial is None:
        raise ValueError(
            "A fixed step left the feasible set, so a Lipschitz constant is too small. Raise "
            "lipschitz=, or leave out gradient_lipschitz= and hessian_lipschitz= to search."
        )
    return trial.point
