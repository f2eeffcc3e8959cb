"""One step of each sample: its barrier weight, its direction and its length."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.batched import largest, length, times, total
from torchsosp.feasible.iterate import Iterate, Residuals
from torchsosp.feasible.newton import Step, System
from torchsosp.feasible.program import Model, Program

_TRIALS = 16  # of a line search, each a third as long as the last
_ARMIJO = 1e-4


def advance(program: Program, point: Iterate, model: Model, errors: Residuals) -> Iterate:
    """Mehrotra's rule picks the barrier weight: the further a step could go without, the lower."""
    system, split = System(program, point, model, errors), program.split
    slacks, multipliers = point.slacks, point.multipliers[:, split:]
    floor = errors.final.maximum(0.01 * program.precision.rounding * errors.product_sizes)
    step = system.step(floor)
    ds, dm = step.slacks, step.multipliers[:, split:]
    gap = total(slacks * multipliers)
    left = total((slacks + _room(slacks, ds) * ds) * (multipliers + _room(multipliers, dm) * dm))
    barrier = ((left / gap).clamp_max(1) ** 3 * gap / slacks.shape[1]).nan_to_num(0.0)
    error = errors.infeasibility.maximum(errors.stationarity)
    keep = error.maximum(errors.complementarity).clamp(1e3 * torch.finfo(gap.dtype).eps, 0.01)

    if program.quadratic:  # the model is exact, so the step needs no trial
        step = system.step(floor.maximum(barrier) - ds * dm)
        size = _room(slacks, step.slacks, keep)
        size = dual_size = size.minimum(_room(multipliers, step.multipliers[:, split:], keep))
        u, slacks, penalty = point.u + size * step.u, slacks + size * step.slacks, point.penalty
    else:
        # A barrier that fell before the other errors would leave the point to creep along a wall.
        barrier = barrier.maximum(point.barrier.minimum(0.1 * errors.force * error.square()))
        targets = floor.maximum(barrier)
        step = system.step(targets, escape=True)
        size = _room(slacks, step.slacks, keep)
        dual_size = _room(multipliers, step.multipliers[:, split:], keep)
        search = _LineSearch(program, point, model, errors, targets)
        u, slacks = search.run(system, step, size)
        penalty = search.penalty
    multipliers = point.multipliers + dual_size * step.multipliers
    return Iterate(u, slacks, multipliers, errors.units, errors.force, barrier, penalty)


def _room(positive: Tensor, change: Tensor, keep: Tensor | float = 0.0) -> Tensor:
    """The longest step, up to 1, that keeps this share of each entry."""
    return (1 - keep) / largest(-change / positive).clamp_min(1 - keep)


class _LineSearch:
    """Backtracking on  cost - Σ target log(slack) + penalty |primal|."""

    def __init__(
        self, program: Program, point: Iterate, model: Model, errors: Residuals, targets: Tensor
    ) -> None:
        self.program, self.point, self.model, self.errors = program, point, model, errors
        self.targets, self.penalty = targets, point.penalty

    def run(self, system: System, step: Step, size: Tensor) -> tuple[Tensor, Tensor]:
        """The new u and slacks. A sample that finds no better point stays."""
        program, point, model, errors = self.program, self.point, self.model, self.errors
        slope = size * self._set_penalty(system, step)
        sizes = model.cost.abs() + errors.force * largest(model.y.abs()) + total(self.targets)
        sizes = sizes + self.penalty * length(model.sizes / errors.units)
        ceiling = self._merit(model.cost, model.values, point.slacks)
        ceiling = ceiling + program.precision.rounding * sizes
        du, ds, bend = size * step.u, size * step.slacks, torch.zeros_like(step.u)
        u, slacks, waiting = point.u, point.slacks, torch.ones_like(size, dtype=torch.bool)
        shares = [3.0**-trial for trial in range(_TRIALS)]
        for trial, share in enumerate(shares if program.linear else [1.0, *shares]):
            tried = point.u + share * du + share**2 * bend
            y = program.subspace.point(tried)
            values = program.values(y)
            merit, fitted = self._with_best_slacks(program.cost(y), values, point.slacks + share * ds)
            passed = waiting & merit.isfinite() & (merit <= ceiling + _ARMIJO * share * slope)
            u, slacks = tried.where(passed, u), fitted.where(passed, slacks)
            waiting = waiting & ~passed
            if not waiting.any():
                break
            if trial == 0 and not program.linear:
                # Later trials follow the constraints' curve: a second-order correction.
                missed = values - model.values - times(system.jacobian, du)
                bend, _ = system.solve(bend, system.weights * missed)
                bend = bend.where(length(bend) <= length(du), 0.0)
        return u, slacks

    def _set_penalty(self, system: System, step: Step) -> Tensor:
        """Makes the step one of descent, and returns the merit's slope along it."""
        point, units = self.point, self.errors.units
        primal = self.errors.primal / units
        change = (times(system.jacobian, step.u) + pad(step.slacks, (system.split, 0))) / units
        fall = -(total(primal * change) / length(primal)).nan_to_num(0.0)
        rise = total(self.model.gradient * step.u) - total(self.targets * step.slacks / point.slacks)
        needed = (rise / fall).where(fall > 0, 0.0)
        needed = needed.maximum(length((point.multipliers + step.multipliers) * units))
        self.penalty = (2 * needed).maximum(point.penalty / 4).minimum(system.penalty)
        return (rise - self.penalty * fall).clamp_max(0)

    def _with_best_slacks(self, cost: Tensor, values: Tensor, slacks: Tensor) -> tuple[Tensor, Tensor]:
        """A slack may take its row's own value, so that a row that holds costs no penalty."""
        own = -(values + self.errors.margins)[:, self.program.split :]
        raised, matched = slacks.maximum(own), own.where(own > slacks / 10, slacks)
        first, second = self._merit(cost, values, torch.stack([raised, matched]))
        return first.minimum(second), raised.where(first < second, matched)

    def _merit(self, cost: Tensor, values: Tensor, slacks: Tensor) -> Tensor:
        primal = values + self.errors.margins + pad(slacks, (self.program.split, 0))
        violation = torch.linalg.vector_norm(primal / self.errors.units, dim=-1, keepdim=True)
        barrier = (self.targets * (slacks / self.point.slacks).log()).sum(-1, keepdim=True)
        return cost - barrier + self.penalty * violation
