"""The state of the method for each sample, and how far that is from a solution.

Scales are measured anew at each point, so the units of the cost and of the rows do not matter.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.batched import largest, length, times
from torchsosp.feasible.program import Model, Program

# Where the inequalities leave no interior, a barrier would push without limit.
_STRONGEST_BARRIER = 100  # times the force: beyond that, a row is no longer smoothed


class Iterate(NamedTuple):
    u: Tensor  # coordinates in the subspace
    slacks: Tensor  # positive, and -inequalities in the end
    multipliers: Tensor
    final: Tensor  # the product of slack and multiplier that each inequality should end at
    units: Tensor  # what a move of length 1 does to each row
    force: Tensor  # what it does to the cost
    barrier: Tensor  # the weight that the last step aimed at
    penalty: Tensor  # the weight of the violation in the last line search


class Residuals(NamedTuple):
    """The errors in the optimality conditions, and the scales by which they are judged."""

    primal: Tensor
    dual: Tensor
    margins: Tensor  # kept from each inequality's boundary, so that rounding cannot cross it
    final: Tensor
    product_sizes: Tensor  # a product that is small beside this has a negligible factor
    units: Tensor
    force: Tensor
    pull: Tensor  # of the multipliers, in the same units
    reach: Tensor  # the length of a long step
    stiffness: Tensor  # a typical curvature
    infeasibility: Tensor  # these three are relative
    stationarity: Tensor
    worst: Tensor  # of those two and complementarity


def first_iterate(program: Program, u: Tensor, smoothing: float) -> Iterate:
    """The barrier starts as wide as the answer seems far, so a good start is not thrown away."""
    split = program.split
    model = program.model(u, u.new_zeros(len(u), split + program.inequalities.rows))
    reach, values = largest(model.y.abs()).clamp_min(1), model.values
    units = model.slopes.norms.expand_as(values)
    if not program.linear:
        units = units.maximum(values.abs() / reach)
    units = units.where(units > 0, 1.0)
    violation = largest(torch.cat([values[:, :split].abs(), values[:, split:]], 1) / units)
    slope, curvature = largest(model.gradient.abs()), _curvature(model)
    descent = (slope / curvature).nan_to_num(1.0).minimum(reach)
    distance = violation.maximum(descent).clamp_min(1e-3)
    force = slope + curvature * distance
    force = force.where(force > 0, 1.0)
    barrier = (0.1 * force * distance).clamp_min(smoothing)
    width = (0.3 * distance).clamp_min(smoothing**0.5)
    slacks = (-values[:, split:]).maximum(width * units[:, split:])
    multipliers = pad(barrier / slacks, (split, 0))
    final = torch.full_like(slacks, smoothing)
    return Iterate(u, slacks, multipliers, final, units, force, barrier, torch.zeros_like(force))


def measure(program: Program, point: Iterate, model: Model) -> Residuals:
    split, rounding, slopes = program.split, program.precision.rounding, model.slopes
    reach, units = largest(model.y.abs()).clamp_min(1), point.units
    if not program.linear:  # a row's slope may vanish where its value does not
        units = slopes.norms.maximum(model.values.abs() / reach).maximum(units / 4)
    sizes = model.sizes + rounding * units
    margins = pad(rounding * sizes[:, split:], (split, 0))
    primal = model.values + margins + pad(point.slacks, (split, 0))
    dual = model.gradient + times(slopes.jacobian.mT, point.multipliers)

    curvature = _curvature(model)
    force = largest(model.gradient_sizes)
    force = force.where(force > 0, point.force)
    stiffness = curvature + 0.01 * force / reach
    # Multipliers that cancel each other leave their rounding behind.
    pull = length(point.multipliers * units)
    dual_sizes = model.gradient_sizes + (1e-3 * force + 1e-14 / rounding * pull)

    slacks, multipliers = point.slacks, point.multipliers[:, split:]
    strongest = _STRONGEST_BARRIER * (force + point.final.sqrt())
    final = point.final * (multipliers * units[:, split:] < strongest)
    # The multiplier at which a row would rival the cost's gradient, in any of its entries.
    rivalry = times(slopes.jacobian[:, split:].abs(), dual_sizes.reciprocal())
    rival = rivalry.maximum(units[:, split:] / force).reciprocal()
    product_sizes = (slacks * rival).maximum(multipliers * sizes[:, split:])

    infeasibility, stationarity = largest(primal.abs() / sizes), largest(dual.abs() / dual_sizes)
    complementarity = largest((slacks * multipliers - final).abs() / product_sizes)
    worst = infeasibility.maximum(stationarity).maximum(complementarity)
    scales = product_sizes, units, force, pull, reach, stiffness
    return Residuals(primal, dual, margins, final, *scales, infeasibility, stationarity, worst)


def _curvature(model: Model) -> Tensor:
    return model.hessian.abs().sum(2).mean(1, keepdim=True)
