"""Where a run starts, and where it starts again after it has failed to reach feasibility."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.feasible.batched import Precision, largest, noise, put, take, which
from torchsosp.feasible.interior_point import Solution, Status, interior_point
from torchsosp.feasible.linearity import Affine, Subspace
from torchsosp.feasible.parts import Expansion, Part, Violation
from torchsosp.feasible.program import Program

_FEW, _MANY = 6, 12  # starts that a sample tries side by side
_BRIEF = 20  # steps for each of the few: some start is nearly always done by then
_MOST_ENTRIES = 2**24  # in the matrices of a round, beyond which it tries fewer


def finite(parts: list[Part], y: Tensor) -> Tensor:
    """The sum is NaN just where an entry is not finite, and is cheaper than asking each."""
    return (0 * torch.cat([y, *(part(y) for part in parts)], 1)).sum(1, keepdim=True) == 0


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


def off_plateaus(parts: list[Part], start: Tensor) -> Tensor:
    """Nudges entries in which the cost has no slope and no curvature, such as -y⁴ at 0."""
    cost, nudge = (
        Expansion(parts[0], start, torch.ones_like(start[:, :1])),
        (1 + noise(start)) / 200,
    )
    flat = (cost.gradient == 0) & (cost.along(nudge)[1] == 0)
    nudged = start + flat * nudge * (start.abs() + 1)
    return nudged.where(finite(parts, nudged), start)


def minimum(
    cost: Part, start: Tensor, precision: Precision, within: Subspace | None = None
) -> Tensor:
    absent = Affine.empty(start)
    program = Program([cost, absent, absent], within or Subspace.of(absent, precision), precision)
    return interior_point(program, start).y


def with_restarts(program: Program, start: Tensor, smoothing: float) -> Solution:
    """Nonlinear constraints can trap a run, so those runs are hasty, and then try other starts.

    The last round is patient, and seeks feasibility alone before it minds the cost.
    """
    solution = interior_point(program, start, smoothing, hasty=not program.linear)
    entries = start.shape[1] * (start.shape[1] + solution.point.units.shape[1])
    for most, hasty in [(1, False)] if program.linear else [(_FEW, True), (_MANY, False)]:
        if not len(index := which(solution.status >= Status.INFEASIBLE)):
            break
        copies = max(1, min(most, _MOST_ENTRIES // (entries * len(index))))
        each = index.repeat(copies)
        some, weights = program.select(each), (1 / solution.point.units[each]).nan_to_num(1.0, 1.0)
        turns = torch.arange(len(each), device=start.device)[:, None] // len(index)
        if program.linear:  # nothing traps a run, but it may have started on an infinite slope
            starts = start[each] + noise(start) / 100
        else:  # the first turn goes on from its end, in case that run was only slow
            scattered = _scattered(start[each], turns, copies, 0.25 if hasty else 1.0)
            starts = solution.y[each].where(turns == 0, scattered)
        starts, _ = into_domain(some.parts, starts)
        if hasty:
            found = interior_point(some, starts, smoothing, hasty, _BRIEF)
        else:
            found = interior_point(some, _restored(some, starts, weights, turns), smoothing)
        best = _best(some, found, weights, copies)
        enough = Status.SOLVED if hasty else solution.status[index]
        if len(better := which(best.status <= enough)):
            solution = put(solution, index[better], take(best, better))
    return solution


def _scattered(start: Tensor, turns: Tensor, copies: int, spacing: float) -> Tensor:
    """Pairs of opposite points, which tend to end on both sides of an obstacle or a fold.

    Later pairs lie further out. Most lie around 0, in case the start is the trouble.
    """
    pairs, signs = turns // 2, 1 - 2 * (turns % 2)
    draws = 2 * noise(start, rows=copies)[pairs[:, 0]] - 1
    spread = largest(start.abs()).clamp_min(1) * (1 + pairs) * spacing
    return start.where(pairs % 3 == 0, 0.0) + signs * spread * draws


def _restored(program: Program, start: Tensor, weights: Tensor, turns: Tensor) -> Tensor:
    """Half of the turns heed only the equalities, and so can pass through obstacles."""
    if program.split and not program.linear:
        heeded = torch.arange(weights.shape[1], device=start.device) < program.split
        weights = weights * (heeded | (turns % 4 < 2))
    violation = Violation(program.equalities, program.inequalities, weights)
    restored = minimum(violation, start, program.precision, program.subspace)
    return restored.where(finite(program.parts, restored), start)


def _best(program: Program, found: Solution, weights: Tensor, copies: int) -> Solution:
    """Among each sample's ends of the best status, the lowest cost or the least violation wins."""
    violation = Violation(program.equalities, program.inequalities, weights)(found.y)
    merit = program.cost(found.y).where(found.status[:, None] < Status.INFEASIBLE, violation)
    merit, status = merit.view(copies, -1), found.status.view(copies, -1)
    winners = merit.where(status == status.amin(0), torch.inf).argmin(0)
    return take(found, winners * len(winners) + torch.arange(len(winners), device=winners.device))
