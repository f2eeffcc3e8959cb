"""Ways back: into the functions' domain, and to feasibility after a run has failed."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.feasible.affine import Affine, Subspace
from torchsosp.feasible.batched import Precision, largest, noise, put, take, which
from torchsosp.feasible.interior_point import Solution, Status, interior_point
from torchsosp.feasible.parts import Part, Violation
from torchsosp.feasible.program import Program

_ROUNDS = 4, 16  # the numbers of starts that are tried side by side
_MOST_ENTRIES = 2**24  # in the matrices of a round, beyond which it tries fewer


def finite(parts: list[Part], y: Tensor) -> Tensor:
    return torch.cat([y, *(part(y) for part in parts)], 1).isfinite().all(1, keepdim=True)


def into_domain(parts: list[Part], start: Tensor) -> tuple[Tensor, Tensor]:
    """Where a function is NaN, tries points at which logarithms and roots tend to be defined."""
    y, defined = start, finite(parts, start)
    if not defined.all():
        wanted, ones = start.isfinite().all(1, keepdim=True), 1 + noise(start) / 8
        levels = 0.5 / start.shape[1], 1.0, 0.0, -1.0, 10.0, 1e3
        for other in (start.abs() + ones / 100, *(level * ones for level in levels)):
            y = y.where(defined | ~wanted, other)
            defined = finite(parts, y)
    return y, defined


def minimum(cost: Part, start: Tensor, precision: Precision, within: Subspace | None = None) -> Tensor:
    absent = Affine.empty(start)
    program = Program([cost, absent, absent], within or Subspace.of(absent, precision), precision)
    return interior_point(program, start).y


def with_restarts(program: Program, start: Tensor, smoothing: float) -> Solution:
    """A sample that ends infeasible seeks feasibility alone, and goes on from there.

    Nonlinear constraints can trap it again, so it tries several starts and keeps the best end.
    """
    solution = interior_point(program, start, smoothing)
    entries = start.shape[1] * (start.shape[1] + solution.point.units.shape[1])
    for seed, most in enumerate([1] if program.linear else _ROUNDS):
        if not len(index := which(solution.status >= Status.INFEASIBLE)):
            break
        count = len(index)
        copies = max(1, min(most, _MOST_ENTRIES // (entries * count)))
        each, places = index.repeat(copies), torch.arange(copies * count, device=start.device)
        some, turns = program.select(each), places[:, None] // count
        weights = (1 / solution.point.units[each]).nan_to_num(1.0, 1.0)
        violation = Violation(some.equalities, some.inequalities, weights)
        near = _scattered(start[each], turns, noise(start, seed, copies)[turns[:, 0]], copies)
        found = interior_point(some, _restored(some, near, weights, turns), smoothing)

        # Among each sample's ends of the best status, the lowest cost or the least violation wins.
        feasible = found.status[:, None] < Status.INFEASIBLE
        merit = some.cost(found.y).where(feasible, violation(found.y)).view(copies, count)
        status = found.status.view(copies, count)
        winners = merit.where(status == status.amin(0), torch.inf).argmin(0)
        best = take(found, winners * count + places[:count])
        if len(better := which(best.status <= solution.status[index])):
            solution = put(solution, index[better], take(best, better))
    return solution


def _scattered(start: Tensor, turns: Tensor, draws: Tensor, copies: int) -> Tensor:
    """Later turns lie further out. Half of them lie around 0, in case the start is the trouble."""
    spread = (0.01 + 2 * (turns.to(start.dtype) / copies) ** 2) * largest(start.abs()).clamp_min(1)
    return start.where(turns % 4 < 2, 0.0) + spread * (2 * draws - 1)


def _restored(program: Program, start: Tensor, weights: Tensor, turns: Tensor) -> Tensor:
    """The first turn of each pair heeds only the equalities, and so can pass through obstacles."""
    start, _ = into_domain(program.parts, start)
    if program.split and not program.linear:
        heeded = torch.arange(weights.shape[1], device=start.device) < program.split
        weights = weights * (heeded | (turns % 2 == 1))
    violation = Violation(program.equalities, program.inequalities, weights)
    restored = minimum(violation, start, program.precision, program.subspace)
    return restored.where(finite(program.parts, restored), start)
