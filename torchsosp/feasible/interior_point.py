"""The iteration over a batch, from which each sample leaves when it is done."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.feasible.advance import advance
from torchsosp.feasible.batched import largest, length, put, take, which
from torchsosp.feasible.equations import System
from torchsosp.feasible.iterate import Iterate, Residuals, first_iterate, measure
from torchsosp.feasible.program import Model, Program

_ITERATIONS = 300
_IDLE = 10  # steps in a row that neither lower the error nor move the point
_TRAPPED = 5  # steps in a row, far from feasibility, that do not halve the violation
_FAR = 0.01  # a relative violation
_HOPELESS = 1e8  # multipliers this far above the cost's force pull against each other
_ENDLESS = 1e12  # times the size of the start
_BOTTOMLESS = -1e30  # a cost, shortly before float32 overflows


class Status(IntEnum):
    """From the best to the worst."""

    SOLVED = 0
    UNFINISHED = 1  # feasible, but not shown to be a minimum
    UNBOUNDED = 2
    INFEASIBLE = 3
    NOT_FINITE = 4


class Solution(NamedTuple):
    point: Iterate
    y: Tensor
    status: Tensor


class _Progress(NamedTuple):
    limit: Tensor  # of the entries of y
    units: Tensor  # of the rows, at the start
    u: Tensor
    error: Tensor  # the lowest so far
    idle: Tensor
    violation: Tensor  # when it was last halved
    trapped: Tensor

    @staticmethod
    def at(program: Program, point: Iterate, start: Tensor) -> _Progress:
        size = largest(start.abs() + program.subspace.origin.abs())
        size = size + largest(point.slacks / point.units[:, program.split :])
        zero, infinite = torch.zeros_like(size), torch.full_like(size, torch.inf)
        limit = _ENDLESS * size.clamp_min(1)
        return _Progress(limit, point.units, point.u, infinite, zero, infinite, zero)

    def after(self, point: Iterate, errors: Residuals, hasty: bool) -> _Progress:
        moved = length(point.u - self.u) > 1e-3 * errors.reach
        idle = (self.idle + 1).masked_fill(moved | (errors.worst < 0.9 * self.error), 0)
        new = self._replace(u=point.u, error=self.error.minimum(errors.worst), idle=idle)
        if not hasty:
            return new
        violation = length(errors.primal / self.units)
        free = (violation < self.violation / 2) | (errors.infeasibility < _FAR)
        trapped = (self.trapped + 1).masked_fill(free, 0)
        return new._replace(violation=violation.where(free, self.violation), trapped=trapped)


def interior_point(
    program: Program,
    start: Tensor,
    smoothing: float = 0.0,
    hasty: bool = False,
    iterations: int = _ITERATIONS,
) -> Solution:
    """A `hasty` run soon gives up a sample that comes no nearer to feasibility."""
    point = first_iterate(program, program.subspace.coordinates(start), smoothing)
    samples, progress = (
        torch.arange(len(start), device=start.device),
        _Progress.at(program, point, start),
    )
    solution = Solution(point, start, torch.zeros_like(samples))
    for iteration in range(iterations + 1):
        model = program.model(point.u, point.multipliers)
        errors = measure(program, point, model)
        progress = progress.after(point, errors, hasty)
        status, done = _verdict(program, point, model, errors, progress)
        if len(leaving := which(done | (iteration == iterations))):
            found = take(Solution(point, model.y, status[:, 0]), leaving)
            solution = put(solution, samples[leaving], found)
            if len(leaving) == len(samples):
                break
            staying = which(~done)
            program, samples = program.select(staying), samples[staying]
            point, model = take(point, staying), take(model, staying)
            errors, progress = take(errors, staying), take(progress, staying)
        point = advance(program, point, model, errors)
    return solution


def _verdict(
    program: Program, point: Iterate, model: Model, errors: Residuals, progress: _Progress
) -> tuple[Tensor, Tensor]:
    """Each sample's status if it stopped here, and whether it should."""
    precision, idle, split = program.precision, progress.idle, program.split
    violations = torch.cat([model.values[:, :split].abs(), model.values[:, split:]], 1)
    feasible = largest(violations - precision.feasibility * model.sizes) <= 0
    inside = largest(model.values[:, split:]) <= 0
    # A function may round more than its size suggests. Then the error stops falling sooner.
    settled = (errors.worst <= precision.optimality) & (idle >= torch.where(inside, 2, 5))
    solved = feasible & (settled | (inside & (errors.worst <= 4 * precision.rounding)))
    if not program.quadratic and len(index := which(solved)):
        system = System(program, take(point, index), take(model, index), take(errors, index))
        solved[index] = length(system.downhill) == 0

    broken = ~(errors.worst + model.cost).isfinite()
    endless = (errors.reach > progress.limit) | (model.cost < _BOTTOMLESS)
    hopeless = ~feasible & (errors.pull > _HOPELESS * errors.force)
    stuck = (idle >= _IDLE) | (progress.trapped >= _TRAPPED)
    status = torch.where(feasible, Status.UNFINISHED, Status.INFEASIBLE)
    status = status.masked_fill(solved, Status.SOLVED).masked_fill(broken, Status.NOT_FINITE)
    status = status.masked_fill(endless & (errors.infeasibility < _FAR), Status.UNBOUNDED)
    return status, solved | broken | endless | hopeless | stuck
