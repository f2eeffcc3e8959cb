"""From a user's functions to a solution: what is linear, where to start, and what if that fails."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.feasible.affine import Affine, Subspace, as_affine
from torchsosp.feasible.batched import Precision, largest, noise, put, take, which
from torchsosp.feasible.interior_point import Solution, Status, interior_point
from torchsosp.feasible.parts import Part, Violation
from torchsosp.feasible.program import Program

Parts = tuple[Part, Part, Part]  # the cost, the equalities and the inequalities

_SPREADS = 0.01, 0.3, 1.0, 1.0, 3.0  # of further starts around the user's, relative to its size


def finite(parts: tuple[Part, ...], y: Tensor) -> Tensor:
    return torch.cat([y, *(part(y) for part in parts)], 1).isfinite().all(1, keepdim=True)


def into_domain(parts: tuple[Part, ...], start: Tensor) -> tuple[Tensor, Tensor]:
    """Where a function is NaN, tries points at which logarithms and roots tend to be defined."""
    y, defined = start, finite(parts, start)
    if not defined.all():
        wanted, ones = start.isfinite().all(1, keepdim=True), 1 + noise(start) / 8
        levels = 0.5 / start.shape[1], 1.0, 0.0, -1.0, 10.0, 1e3
        for other in (start.abs() + ones / 100, *(level * ones for level in levels)):
            y = y.where(defined | ~wanted, other)
            defined = finite(parts, y)
    return y, defined


def solve(
    parts: Parts, models: Parts, start: Tensor, precision: Precision, smoothing: float
) -> tuple[Program, Solution]:
    """`models` are the parts, or `Affine` guesses at them. Any that proves wrong is dropped."""
    program = _program(models, start, precision)
    solution = _with_restarts(program, start, smoothing)
    y, status = solution.y, solution.status
    if program.subspace.inverse.numel():
        assert isinstance(equalities := models[1], Affine)
        unmet = (equalities(y).abs() > precision.feasibility * equalities.sizes(y)).any(1)
        status = status.maximum(unmet * Status.INFEASIBLE)
    if len(index := which(status == Status.INFEASIBLE)):
        chosen = [part.select(index) for part in models[1:]]
        weights = y.new_ones(1, sum(part.rows for part in chosen))
        y = put(y, index, _minimum(Violation(*chosen, weights), y[index], precision))
    cost, equalities, inequalities = (
        part
        if model is not part and isinstance(model, Affine) and not model.matches(part, y, precision)
        else model
        for part, model in zip(parts, models, strict=True)
    )
    if (cost, equalities, inequalities) != models:
        return solve(parts, (cost, equalities, inequalities), start, precision, smoothing)
    return program, Solution(solution.point, y, status)


def guessed(parts: Parts, start: Tensor, precision: Precision) -> Parts:
    return parts[0], as_affine(parts[1], start, precision), as_affine(parts[2], start, precision)


def _program(models: Parts, start: Tensor, precision: Precision) -> Program:
    """Linear equalities are solved once, unless that moves a start out of a function's domain."""
    (cost, equalities, inequalities), absent = models, Affine.empty(start)
    if isinstance(equalities, Affine):
        subspace = Subspace.of(equalities, precision)
        if finite((cost, inequalities), subspace.point(subspace.coordinates(start))).all():
            return Program((cost, absent, inequalities), subspace, precision)
    return Program(models, Subspace.of(absent, precision), precision)


def _with_restarts(program: Program, start: Tensor, smoothing: float) -> Solution:
    """A sample that ends infeasible seeks feasibility alone, and goes on from there.

    It first does so from where it is. Nonlinear constraints can trap it, so other starts follow.
    """
    solution = interior_point(program, start, smoothing)
    for attempt, spread in enumerate(_SPREADS[: 1 if program.linear else None]):
        if not len(index := which(solution.status >= Status.INFEASIBLE)):
            break
        some, old, near = program.select(index), take(solution, index), start[index]
        if attempt == 0:
            near = old.y.where(old.status[:, None] == Status.INFEASIBLE, near)
        near = near + spread * (2 * noise(near, attempt) - 1) * largest(near.abs()).clamp_min(1)
        near, _ = into_domain(some.parts, near)
        weights = (1 / old.point.units).nan_to_num(1.0, 1.0)
        violation = Violation(some.equalities, some.inequalities, weights)
        restored = _minimum(violation, near, program.precision, some.subspace)
        new = interior_point(some, restored.where(finite(some.parts, restored), near), smoothing)
        lower = (new.status == old.status) & (violation(new.y) < violation(old.y))[:, 0]
        if len(better := which((new.status < old.status) | lower)):
            solution = put(solution, index[better], take(new, better))
    return solution


def _minimum(
    cost: Part, start: Tensor, precision: Precision, subspace: Subspace | None = None
) -> Tensor:
    absent = Affine.empty(start)
    program = Program((cost, absent, absent), subspace or Subspace.of(absent, precision), precision)
    return interior_point(program, start).y
