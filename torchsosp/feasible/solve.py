"""A solve that takes constraints for linear where they seem so, and checks that at the answer."""

from __future__ import annotations

from torch import Tensor

from torchsosp.feasible.linearity import Affine, Subspace
from torchsosp.feasible.batched import Precision, put, take, which
from torchsosp.feasible.interior_point import Solution, Status
from torchsosp.feasible.parts import Part, Violation
from torchsosp.feasible.program import Program
from torchsosp.feasible.restarts import finite, minimum, with_restarts


def solve(
    parts: list[Part], models: list[Part], start: Tensor, precision: Precision, smoothing: float
) -> tuple[Program, Solution]:
    """`parts` are the cost, equalities and inequalities, and `models` those or guesses at them."""
    program = _program(models, start, precision)
    solution = with_restarts(program, start, smoothing)
    if isinstance(equalities := models[1], Affine):  # eliminated ones may contradict each other
        unmet = equalities(solution.y).abs() > precision.feasibility * equalities.sizes(solution.y)
        solution = solution._replace(status=solution.status.maximum(unmet.any(1) * Status.INFEASIBLE))
    if len(index := which(solution.status == Status.INFEASIBLE)):
        solution = put(solution, index, _least_violation(models, take(solution, index), index, precision))
    y = solution.y
    confirmed = [
        part if isinstance(model, Affine) and not model.matches(part, y, precision) else model
        for part, model in zip(parts, models, strict=True)
    ]
    if confirmed != models:
        return solve(parts, confirmed, start, precision, smoothing)
    return program, solution


def _least_violation(models, ended, index, precision):
    violation = Violation(models[1], models[2], ended.y.new_ones(1, 1)).select(index)
    return ended._replace(y=minimum(violation, ended.y, precision))


def _program(models: list[Part], start: Tensor, precision: Precision) -> Program:
    """Linear equalities are solved once, unless that moves a start out of a function's domain."""
    (cost, equalities, inequalities), absent = models, Affine.empty(start)
    if isinstance(equalities, Affine):
        subspace = Subspace.of(equalities, precision)
        if finite([cost, inequalities], subspace.point(subspace.coordinates(start))).all():
            return Program([cost, absent, inequalities], subspace, precision)
    return Program(models, Subspace.of(absent, precision), precision)
