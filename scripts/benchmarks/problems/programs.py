"""Programs from Dolan, Moré and Munson, "Benchmarking Optimization Software with COPS 3.0".

All are in float64 and from their standard starts. Dynamics use the trapezoidal rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from problems.instance import Instance, Sampler
from torchsosp.constraints.modules import Equality, Inequality
from torchsosp.sets.bounds import Box

_INF = math.inf


def chain(intervals: int = 400) -> Instance:
    """A chain of length 4 hangs between the heights 1 and 3."""
    t = torch.arange(1, intervals + 2, dtype=torch.float64) / intervals
    slope, height = 8 * t - 2, 4 * t * t - 2 * t + 1
    x = torch.stack([slope, height, slope * height, slope]).requires_grad_()

    def dynamics() -> Tensor:
        arc = (1 + x[0].square()).sqrt()
        ends = [x[1, 0] - 1, x[1, -1] - 3, x[2, 0], x[3, 0], x[3, -1] - 4]
        return _defects(x[1:], [x[0], x[1] * arc, arc], 1 / intervals, ends)

    return _instance([x], lambda: x[2, -1], [Equality(dynamics, name="dynamics")])


def steering(intervals: int = 400) -> Instance:
    """A particle with a thrust of 100 reaches height 5 and level speed 45 in the least time."""
    t = _grid(intervals)
    x = torch.stack([0 * t, 5 * t, 45 * t, 0 * t]).requires_grad_()
    angle, time = (0 * t).requires_grad_(), t[-1:].clone().requires_grad_()

    def dynamics() -> Tensor:
        ends = [*x[:, 0], x[1, -1] - 5, x[2, -1] - 45, x[3, -1]]
        rates = [x[2], x[3], 100 * angle.cos(), 100 * angle.sin()]
        return _defects(x, rates, time / intervals, ends)

    sets = [Box(angle, -math.pi / 2, math.pi / 2), Box(time, 0, _INF)]
    return _instance([x, angle, time], time.sum, [Equality(dynamics, name="dynamics"), *sets])


def catalyst(intervals: int = 400) -> Instance:
    """The mix of two catalysts along a reactor that yields the most product."""
    t = _grid(intervals)
    x, mix = torch.stack([0 * t + 1, 0 * t]).requires_grad_(), (0 * t + 1e-3).requires_grad_()

    def dynamics() -> Tensor:
        flow = mix * (10 * x[1] - x[0])
        rates = [flow, -flow - (1 - mix) * x[1]]
        return _defects(x, rates, 1 / intervals, [x[0, 0] - 1, x[1, 0]])

    restrictions = [Equality(dynamics, name="dynamics"), Box(mix, 0, 1)]
    return _instance([x, mix], lambda: x[:, -1].sum() - 1, restrictions)


def electrons(count: int = 200, seed: int = 0) -> Instance:
    """Charges on the unit sphere, with the least potential."""
    turn, tilt = Sampler(seed).uniform(2, count) * torch.tensor([[2 * math.pi], [math.pi]])
    x = torch.stack([turn.cos() * tilt.sin(), turn.sin() * tilt.sin(), tilt.cos()]).requires_grad_()
    first, second = torch.triu_indices(count, count, 1)

    def potential() -> Tensor:
        return (x.index_select(1, first) - x.index_select(1, second)).square().sum(0).rsqrt().sum()

    return _instance([x], potential, [Equality(lambda: x.square().sum(0) - 1, name="sphere")])


def rocket(intervals: int = 400) -> Instance:
    """Goddard's rocket rises as high as it can against drag."""
    t = _grid(intervals)
    x = torch.stack([0 * t + 1.001, t * (1 - t) + 1e-3, 0.999 - 0.398 * t]).requires_grad_()
    thrust, step = (0 * t + 1.75).requires_grad_(), (t[1:2].clone()).requires_grad_()

    def dynamics() -> Tensor:
        height, speed, mass = x
        drag = 310 * speed.square() * (-500 * (height - 1)).exp()
        rates = [speed, (thrust - drag) / mass - height**-2, -2 * thrust]
        return _defects(x, rates, step, [height[0] - 1, speed[0], mass[0] - 1, mass[-1] - 0.6])

    lower, upper = t.new_tensor([[[1], [0], [0.6]], [[_INF], [_INF], [1]]])
    sets = [Box(x, lower, upper), Box(thrust, 0, 3.5), Box(step, 0, _INF)]
    return _instance([x, thrust, step], lambda: -x[0, -1], [Equality(dynamics), *sets])


def camshape(points: int = 1000) -> Instance:
    """The convex cam of bounded curvature that opens a valve the most."""
    radii, angle = (0 * _grid(points - 1) + 1.5).requires_grad_(), 0.4 * math.pi / (points + 1)

    def shape() -> Tensor:
        r = torch.cat([radii.new_ones(2), radii, radii.new_tensor([2.0]), radii[-1:]])
        convexity = 2 * math.cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:])
        change = r[1:-1].diff()
        return torch.cat([convexity, change - 1.5 * angle, -change - 1.5 * angle])

    return _instance(
        [radii], lambda: -math.pi * radii.mean(), [Inequality(shape), Box(radii, 1, 2)]
    )


def _grid(intervals: int) -> Tensor:
    return torch.linspace(0, 1, intervals + 1, dtype=torch.float64)


def _defects(
    states: Tensor, rates: Sequence[Tensor], step: Tensor | float, ends: Sequence[Tensor]
) -> Tensor:
    rate = torch.stack(list(rates))
    defects = states.diff() - step / 2 * (rate[:, 1:] + rate[:, :-1])
    return torch.cat([defects.flatten(), torch.stack(list(ends))])


def _instance(params: list[Tensor], loss: Callable[[], Tensor], constraints: list[Any]) -> Instance:
    return Instance(params, loss, constraints, lambda: float(loss().detach()))
