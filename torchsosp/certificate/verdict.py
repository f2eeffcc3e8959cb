"""The check behind every claim of convergence."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate import newton
from torchsosp.certificate.boundary import Boundary
from torchsosp.certificate.first_order import Estimate, FirstOrder
from torchsosp.certificate.linearization import Linearization
from torchsosp.certificate.priced import Priced, paid_multipliers
from torchsosp.certificate.report import Certificate
from torchsosp.certificate.second_order import Curvature, CurvatureTest
from torchsosp.constraints.matrices import replaced
from torchsosp.linalg import Matvec
from torchsosp.linalg.symmetric import symmetrized
from torchsosp.sets.geometry import RegionNorm

# Pairs of Jacobian products that are allowed for each Hessian product of the budget.
_JACOBIAN_BUDGET = 20
_ROUNDINGS = 4


def judge(
    problem: Problem,
    evaluation: Evaluation,
    tol: float,
    multipliers: Tensor | None = None,
    second_order: bool = True,
    *,
    max_products: int = 2000,
    seed: int = 0,
    reach: Tensor | None = None,
    lenient: bool = False,
) -> Certificate:
    """Test the point of `evaluation` as `Certificate` describes, leaving `problem` as it was.

    Args:
        problem: the problem that made `evaluation`.
        evaluation: the point. Strict measurements take the place of smooth values.
        tol: the bound on feasibility, stationarity and complementarity.
        multipliers: a flat guess. It starts the estimation, and is used if it does better.
        second_order: whether a stationary point's curvature is tested too.
        max_products: the Lanczos iterations allowed for a problem too large to decompose.
        seed: for the random vectors.
        reach: the largest size that each parameter has had. With it, stationarity is judged in the
            problem's own units, and only feasibility in the user's.
        lenient: also pass a point whose gradient is above `tol` only because the units are large.
    """
    if not 0 <= tol < math.inf:
        raise ValueError(f"tol must be finite and at least 0, got {tol}.")
    if max_products < 1:
        raise ValueError(f"max_products must be at least 1, got {max_products}.")
    layout, counted = problem.layout, problem.counts.state_dict()
    if len(evaluation.values) != layout.size:
        raise ValueError("A constraint was first seen after this evaluation: evaluate again.")
    violations = layout.violations(evaluation.strict * (evaluation.weight > 0))
    boundary = Boundary(problem, evaluation.point, tol)
    violations |= boundary.violations
    paid, unpaid = paid_multipliers(layout, evaluation.strict, tol), violations
    if not paid.isnan().all():
        evaluation = Priced(evaluation, paid)
        unpaid = violations | layout.violations(evaluation.strict)
    linearize = partial(Linearization, problem, evaluation, _JACOBIAN_BUDGET * max_products, seed)
    feasibility, step = max(unpaid.values(), default=0.0), math.nan
    try:
        with torch.no_grad():
            linear = linearize(boundary.face_norm())
            relative = second_order and feasibility <= tol and (lenient or reach is not None)
            by_newton, unit, rounding = relative and newton.suits(problem, linear), 1.0, 0.0
            sizes = evaluation.point.abs() if reach is None else reach
            if relative and not by_newton:
                slope = newton.typical_slope(linear, sizes)
                unit = 1.0 if lenient else min(1.0, slope or 1.0)
                rounding = _ROUNDINGS * linear.epsilon * slope
            conditions = FirstOrder(linear, boundary, tol, unit)
            estimate = conditions.estimate(multipliers)
            outcome = _first_order_outcome(
                linear, estimate, feasibility > tol, tol * unit + rounding
            )
            if second_order and outcome.status == "first_order":
                active, loaded = conditions.active(estimate)
                sigma = sigma_term(linear, estimate.multipliers, active)

                def test(local: Linearization, added: Matvec | None = None) -> Curvature:
                    on = CurvatureTest(local, estimate.multipliers, tol, max_products, added, sigma)
                    return on.run(active, loaded, estimate.gradient)

                if problem.region:
                    outcome = _with_sets(test, linearize, boundary, estimate.gradient)
                else:
                    outcome = test(linear)
            passed = outcome.status == "second_order"
            if by_newton and outcome.status != "saddle" and not (passed and lenient):
                digits = max(tol**1.5, _ROUNDINGS * linear.epsilon) if lenient else tol
                found = newton.NewtonTest(
                    problem, linear, estimate.multipliers, digits, sizes
                ).run()
                outcome, step = _reconciled(outcome, found, lenient), found.step
    finally:
        problem.parameters.write(evaluation.point)
        counted["closure_calls"] = problem.counts.closure_calls
        problem.counts.load_state_dict(counted, torch.clone)
    return Certificate(
        status=outcome.status,
        feasibility=feasibility,
        stationarity=estimate.stationarity,
        complementarity=estimate.complementarity,
        min_curvature=outcome.value,
        multipliers=layout.named(estimate.multipliers.where(paid.isnan(), paid)),
        direction=None if outcome.direction is None else problem.parameters.cast(outcome.direction),
        failure_probability=outcome.failure_probability,
        violations=violations,
        tol=tol,
        unseen=tuple(layout.unseen()),
        bought=tuple(name for name, value in unpaid.items() if value <= tol < violations[name]),
        newton_step=step,
    )


def _reconciled(absolute: Curvature, found: newton.Finding, lenient: bool) -> Curvature:
    if found.outcome.status != "second_order":
        return absolute if lenient else found.outcome
    return found.outcome if found.proof and absolute.status != "second_order" else absolute


def _first_order_outcome(
    linear: Linearization, estimate: Estimate, infeasible: bool, tol: float
) -> Curvature:
    if infeasible:
        return Curvature("infeasible", math.nan)
    if estimate.error <= tol:
        return Curvature("first_order", math.nan)
    # Better multipliers may exist if the search for them was cut short.
    return Curvature("inconclusive" if linear.jacobian.exhausted else "not_stationary", math.nan)


def _with_sets(
    test: Callable[..., Curvature],
    linearize: Callable[[RegionNorm], Linearization],
    boundary: Boundary,
    gradient: Tensor,
) -> Curvature:
    """The local norm shrinks a curved boundary to a point, and would pass any saddle on it.

    So the status comes from a test along the boundary, and the local norm gives the figure
    unless it disagrees.
    """
    added, norm = boundary.curved(gradient)
    along = test(linearize(norm), added)
    local = test(linearize(boundary.local_norm()))
    return along._replace(value=local.value) if local.status == along.status else along


def sigma_term(linear: Linearization, multipliers: Tensor, active: Tensor) -> Matvec | None:
    """Δ ↦ Z Δ X⁺ + X⁺ Δ Z: the curvature of the semidefinite cone's boundary."""
    groups, frame = linear.layout.matrices, linear.frame
    if not groups:
        return None
    apart = linear.layout.bounded & ~active & linear.seen
    inverse = frame.back(torch.where(apart, -1 / frame.diagonalized, 0))

    def product(change: Tensor) -> Tensor:
        return replaced(
            0 * change,
            groups,
            lambda _, g: 2 * symmetrized(g.of(multipliers) @ g.of(change) @ g.of(inverse)),
        )

    return product
