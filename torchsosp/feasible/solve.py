"""A solve that takes constraints for linear where they seem so, and checks that at the answer."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.feasible.batched import Precision, put, which
from torchsosp.feasible.interior_point import Solution, Status, interior_point
from torchsosp.feasible.linearity import Affine, Subspace
from torchsosp.feasible.parts import Part, Violation
from torchsosp.feasible.program import Program
from torchsosp.feasible.restarts import finite, minimum, with_restarts


def solve(
    parts: list[Part], models: list[Part], start: Tensor, precision: Precision, smoothing: float
) -> tuple[Program, Solution]:
    """`parts` are the cost, equalities and inequalities, and `models` those or guesses at them."""
    program = _program(models, start, precision)
    solution = with_restarts(program, start, smoothing)
    contradicted = _contradicted(models[1], solution.y, precision)
    if len(index := which(contradicted | (solution.status == Status.INFEASIBLE))):
        violation = Violation(models[1], models[2], start.new_ones(1, 1)).select(index)
        least = minimum(violation, (start if program.linear else solution.y)[index], precision)
        # At a kink or a cusp, that may well be the feasible point which the runs have missed.
        judged = interior_point(program.select(index), least, smoothing, iterations=0)
        missed = (judged.status <= Status.UNFINISHED) & ~contradicted[index]
        status = torch.where(missed, Status.UNFINISHED, Status.INFEASIBLE)
        y = judged.y.where(missed[:, None], least)
        solution = put(solution, index, Solution(judged.point, y, status))
    y = solution.y
    confirmed = [
        part if isinstance(model, Affine) and not model.matches(part, y, precision) else model
        for part, model in zip(parts, models, strict=True)
    ]
    if confirmed != models:
        return solve(parts, confirmed, start, precision, smoothing)
    return program, solution


def _contradicted(equalities: Part, y: Tensor, precision: Precision) -> Tensor:
    """The runs do not see linear equalities, which are met at once unless they cannot be."""
    if not isinstance(equalities, Affine):
        return torch.zeros_like(y[:, 0], dtype=torch.bool)
    return (equalities(y).abs() > precision.feasibility * equalities.sizes(y)).any(1)


def _program(models: list[Part], start: Tensor, precision: Precision) -> Program:
    """Linear equalities are solved once, unless that moves a start out of a function's domain."""
    (cost, equalities, inequalities), absent = models, Affine.empty(start)
    if isinstance(equalities, Affine):
        subspace = Subspace.of(equalities, precision)
        if finite([cost, inequalities], subspace.point(subspace.coordinates(start))).all():
            return Program([cost, absent, inequalities], subspace, precision)
    return Program(models, Subspace.of(absent, precision), precision)
