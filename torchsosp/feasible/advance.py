"""One step of each sample: its barrier weight, its direction and its length."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.batched import largest, length, times, total
from torchsosp.feasible.equations import Step, System
from torchsosp.feasible.iterate import Iterate, Residuals
from torchsosp.feasible.program import Model, Program

_CORRECTORS = 3  # each reuses the factorization, and so costs a tenth of an iteration
_TRIALS = 16  # of a line search, each a third as long as the last
_ARMIJO = 1e-4


def advance(program: Program, point: Iterate, model: Model, errors: Residuals) -> Iterate:
    system = System(program, point, model, errors)
    floor = errors.final.maximum(0.01 * program.precision.rounding * errors.product_sizes)
    barrier, second_order = _mehrotra(system, floor)
    error = errors.infeasibility.maximum(errors.stationarity)
    keep = errors.worst.clamp(1e3 * torch.finfo(error.dtype).eps, 0.01)
    if program.quadratic:  # only the products are not linear, so the step needs no trial
        targets = floor.maximum(barrier)
        for _ in range(_CORRECTORS):
            step = system.step(targets - second_order)
            size, dual_size = system.room(step, keep)
            second_order = size * dual_size * step.slacks * step.multipliers[:, program.split :]
        u, slacks, penalty = (
            point.u + size * step.u,
            point.slacks + size * step.slacks,
            point.penalty,
        )
    else:
        # A barrier that fell before the other errors would leave the point to creep along a wall.
        barrier = barrier.maximum(point.barrier.minimum(0.1 * errors.force * error.square()))
        targets = floor.maximum(barrier)
        step = system.step(targets, escape=True)
        size, dual_size = system.room(step, keep)
        search = _LineSearch(program, point, model, errors, targets)
        u, slacks = search.run(system, step, size)
        penalty = search.penalty
    multipliers = point.multipliers + dual_size * step.multipliers
    scales = errors.final, errors.units, errors.force
    return Iterate(u, slacks, multipliers, *scales, barrier, penalty)


def _mehrotra(system: System, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The barrier weight, and what the products' linearization misses, from a step without barrier.

    The further that step can go, the lower the weight. This is Mehrotra's rule, from "On the
    implementation of a primal-dual interior point method".
    """
    if not floor.shape[1]:
        return total(floor), floor
    slacks, multipliers, step = system.slacks, system.multipliers, system.step(floor)
    size, dual_size = system.room(step, 0.0)
    ds, dm = size * step.slacks, dual_size * step.multipliers[:, system.split :]
    gap = total((slacks * multipliers - floor).relu())
    left = total(((slacks + ds) * (multipliers + dm) - floor).relu())
    return ((left / gap).clamp_max(1) ** 3 * gap / slacks.shape[1]).nan_to_num(0.0), ds * dm


class _LineSearch:
    """Backtracking on  cost - Σ target log(slack) + penalty |primal|."""

    def __init__(
        self, program: Program, point: Iterate, model: Model, errors: Residuals, targets: Tensor
    ) -> None:
        self.program, self.point, self.model, self.errors = program, point, model, errors
        self.targets, self.penalty = targets, point.penalty

    def run(self, system: System, step: Step, size: Tensor) -> tuple[Tensor, Tensor]:
        """The new u and slacks. A sample that finds no better point stays."""
        program, point, model = self.program, self.point, self.model
        slope = size * self._set_penalty(system, step)
        ceiling = self._merit(model.cost, model.values, point.slacks) + self._rounding()
        du, ds, bend = size * step.u, size * step.slacks, torch.zeros_like(step.u)
        u, slacks, waiting = point.u, point.slacks, torch.ones_like(size, dtype=torch.bool)
        excess = length(du) / self._furthest()
        shares = [3.0**-trial for trial in range(_TRIALS)]
        for trial, share in enumerate(shares if program.linear else [1.0, *shares]):
            tried = point.u + share * du + share**2 * bend
            y = program.subspace.point(tried)
            cost, values = program.cost(y), program.values(y)
            merit, fitted = self._with_best_slacks(cost, values, point.slacks + share * ds)
            passed = waiting & merit.isfinite() & (merit <= ceiling + _ARMIJO * share * slope)
            if not program.linear:
                passed &= (share * excess <= 1) | (cost <= model.cost)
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
        rise = total(self.model.gradient * step.u)
        rise = rise - total(self.targets * step.slacks / point.slacks)
        needed = (rise / fall).where(fall > 0, 0.0)
        needed = needed.maximum(length((point.multipliers + step.multipliers) * units))
        self.penalty = (2 * needed).maximum(point.penalty / 4).minimum(system.penalty)
        return (rise - self.penalty * fall).clamp_max(0)

    def _furthest(self) -> Tensor:
        """How far a step that raises the cost may go. A longer leap can only succeed by luck, as
        when it turns a joint by 2π, and it ends far from the nearest minimum."""
        distances = (self.errors.primal.abs() / self.model.slopes.norms).nan_to_num(0.0)
        return (2 * largest(distances)).maximum(self.errors.reach)

    def _rounding(self) -> Tensor:
        """A rise of the merit that means nothing."""
        model, errors = self.model, self.errors
        sizes = model.cost.abs() + errors.force * largest(model.y.abs()) + total(self.targets)
        sizes = sizes + self.penalty * length(model.sizes / errors.units)
        return self.program.precision.rounding * sizes

    def _with_best_slacks(
        self, cost: Tensor, values: Tensor, slacks: Tensor
    ) -> tuple[Tensor, Tensor]:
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
