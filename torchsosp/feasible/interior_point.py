"""The iteration over a batch, from which each sample leaves when it is done."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.feasible.advance import advance
from torchsosp.feasible.batched import largest, length, put, take, which
from torchsosp.feasible.iterate import Iterate, Residuals, first_iterate, measure
from torchsosp.feasible.newton import System
from torchsosp.feasible.program import Model, Program

_ITERATIONS = 300
_PATIENCE = 10  # steps in a row that neither lower the error nor move the point
_HOPELESS = 1e8  # multipliers this far above the cost's force pull against each other
_ENDLESS = 1e12  # times the size of the start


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
    samples: Tensor  # their places in the batch
    best: Tensor  # the lowest error so far
    idle: Tensor
    limit: Tensor


def interior_point(program: Program, start: Tensor, smoothing: float = 0.0) -> Solution:
    point = first_iterate(program, program.subspace.coordinates(start), smoothing)
    samples, idle = torch.arange(len(start), device=start.device), torch.zeros_like(point.force)
    solution = Solution(point, start, torch.zeros_like(samples))
    size = largest(start.abs() + program.subspace.origin.abs()) + largest(point.slacks / point.units[:, program.split :])
    progress = _Progress(samples, idle + torch.inf, idle, _ENDLESS * size.clamp_min(1))
    moved, kinks = idle, idle.new_zeros(1, 1, 1)
    for iteration in range(_ITERATIONS + 1):
        model = program.model(point.u, point.multipliers)
        errors = measure(program, point, model)
        error = errors.infeasibility.maximum(errors.stationarity).maximum(errors.complementarity)
        active = (error < 0.9 * progress.best) | (moved > 1e-3 * errors.reach)
        idle = (progress.idle + 1).masked_fill(active, 0)
        progress = progress._replace(best=progress.best.minimum(error), idle=idle)
        status, done = _verdict(program, point, model, errors, error, progress)
        if iteration == _ITERATIONS:
            done = torch.ones_like(done)
        if len(leaving := which(done)):
            found = take(Solution(point, model.y, status[:, 0]), leaving)
            solution = put(solution, progress.samples[leaving], found)
            if len(leaving) == len(done):
                break
            staying = which(~done)
            program, point, progress = program.select(staying), take(point, staying), take(progress, staying)
            model, errors, kinks = (take(one, staying) for one in (model, errors, kinks))
        before, (point, kinks) = point.u, advance(program, point, model, errors, kinks)
        moved = length(point.u - before)
    return solution


def _verdict(
    program: Program,
    point: Iterate,
    model: Model,
    errors: Residuals,
    error: Tensor,
    progress: _Progress,
) -> tuple[Tensor, Tensor]:
    """Each sample's status if it stopped here, and whether it should."""
    precision, idle, split = program.precision, progress.idle, program.split
    violations = torch.cat([model.values[:, :split].abs(), model.values[:, split:]], 1)
    feasible = (violations <= precision.feasibility * model.sizes).all(1, keepdim=True)
    inside = largest(model.values[:, split:]) <= 0
    # A function may round more than its size suggests. Then the error stops falling sooner.
    settled = (error <= precision.optimality) & (idle >= torch.where(inside, 2, 5))
    solved = feasible & (settled | (inside & (error <= 4 * precision.rounding)))
    if not program.quadratic and len(index := which(solved)):
        system = System(program, take(point, index), take(model, index), take(errors, index))
        solved[index] = length(system.downhill) == 0

    broken, endless = ~(error + model.cost).isfinite(), errors.reach > progress.limit
    hopeless = ~feasible & (length(point.multipliers * errors.units) > _HOPELESS * errors.force)
    status = torch.where(feasible, Status.UNFINISHED, Status.INFEASIBLE)
    status = status.masked_fill(solved, Status.SOLVED).masked_fill(endless, Status.UNBOUNDED)
    status = status.masked_fill(broken, Status.NOT_FINITE)
    return status, solved | broken | endless | hopeless | (idle >= _PATIENCE)
