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


def advance(
    program: Program, point: Iterate, model: Model, errors: Residuals, kinks: Tensor
) -> tuple[Iterate, Tensor]:
    """The next iterate and `kinks`: curvature that the Hessian lacks, but line searches have met."""
    if len(kinks) > 1 or kinks.any():
        model = model._replace(hessian=model.hessian + kinks)
    system, split = System(program, point, model, errors), program.split
    slacks, multipliers = point.slacks, point.multipliers[:, split:]
    floor = errors.final.maximum(0.01 * program.precision.rounding * errors.product_sizes)
    barrier, second_order = _mehrotra(system.step(floor), slacks, multipliers, floor)
    error = errors.infeasibility.maximum(errors.stationarity)
    keep = error.maximum(errors.complementarity).clamp(1e3 * torch.finfo(error.dtype).eps, 0.01)
    if program.quadratic:
        step = system.step(floor.maximum(barrier) - second_order)
    else:
        # A barrier that fell before the other errors would leave the point to creep along a wall.
        barrier = barrier.maximum(point.barrier.minimum(0.1 * errors.force * error.square()))
        step = system.step(floor.maximum(barrier), escape=True)
    size = _room(slacks, step.slacks, keep)
    dual_size = _room(multipliers, step.multipliers[:, split:], keep)
    multipliers = point.multipliers + dual_size * step.multipliers
    if program.quadratic:  # the model is exact, so the step needs no trial
        u, slacks, penalty = point.u + size * step.u, slacks + size * step.slacks, point.penalty
    else:
        search = _LineSearch(program, point, model, errors, floor.maximum(barrier))
        u, slacks, refused = search.run(system, step, size)
        penalty = search.penalty
        kinks = _with_secant(kinks, program, point.u, model, multipliers, refused)
    scales = errors.final, errors.units, errors.force
    return Iterate(u, slacks, multipliers, *scales, barrier, penalty), kinks


def _mehrotra(step: Step, slacks: Tensor, multipliers: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The barrier weight, and what the products' linearization misses, from a step without barrier.

    The further that step can go, the lower the weight.
    """
    ds, dm = step.slacks, step.multipliers[:, step.multipliers.shape[1] - slacks.shape[1] :]
    ds, dm = _room(slacks, ds) * ds, _room(multipliers, dm) * dm
    gap = total((slacks * multipliers - floor).relu())
    left = total(((slacks + ds) * (multipliers + dm) - floor).relu())
    return ((left / gap).clamp_max(1) ** 3 * gap / slacks.shape[1]).nan_to_num(0.0), ds * dm


def _with_secant(
    kinks: Tensor, program: Program, u: Tensor, model: Model, multipliers: Tensor, refused: Tensor
) -> Tensor:
    """A rank-one update from the shortest move that was refused. It fades as steps succeed."""
    cut = length(refused) > 0
    if not cut.any():
        return kinks / 4
    change = program.gradient(u + refused, multipliers) - model.gradient
    change = change - times(model.slopes.jacobian.mT, multipliers) - times(model.hessian, refused)
    bend = total(change * refused)
    change = (change / bend.sqrt()).where(bend > 0.01 * length(change) * length(refused), 0.0)
    return kinks.where(cut[..., None], kinks / 4) + change[..., None] * change[:, None]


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

    def run(self, system: System, step: Step, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new u and slacks, and the shortest move that was too long, or 0."""
        program, point, model, errors = self.program, self.point, self.model, self.errors
        slope = size * self._set_penalty(system, step)
        sizes = model.cost.abs() + errors.force * largest(model.y.abs()) + total(self.targets)
        sizes = sizes + self.penalty * length(model.sizes / errors.units)
        ceiling = self._merit(model.cost, model.values, point.slacks)
        ceiling = ceiling + program.precision.rounding * sizes
        du, ds, bend = size * step.u, size * step.slacks, torch.zeros_like(step.u)
        u, slacks, waiting = point.u, point.slacks, torch.ones_like(size, dtype=torch.bool)
        refused = bend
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
            if trial or program.linear:
                refused = (tried - point.u).where(waiting, refused)
            if trial == 0 and not program.linear:
                # Later trials follow the constraints' curve: a second-order correction.
                missed = values - model.values - times(system.jacobian, du)
                bend, _ = system.solve(bend, system.weights * missed)
                bend = bend.where(length(bend) <= length(du), 0.0)
        return u, slacks, refused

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
