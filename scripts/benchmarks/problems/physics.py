"""Physics-informed networks in float64, with the boundary values as equalities.

The quality is the relative L2 error on 4,000 fresh points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from problems.instance import Instance, Sampler, mlp
from torchsosp.autodiff.residuals import mean_square
from torchsosp.constraints.modules import Equality

VISCOSITY = 0.05
_HERMITE = [torch.from_numpy(part) for part in np.polynomial.hermite.hermgauss(80)]
Field = Callable[[Tensor], Tensor]


def poisson(seed: int, widths: Sequence[int] = (24, 24)) -> Instance:
    """−Δu = f on the unit square, with 48 boundary values and u = sin(πx) sin(2πy) + xy."""

    def exact(points: Tensor) -> Tensor:
        x, y = points.T
        return (math.pi * x).sin() * (2 * math.pi * y).sin() + x * y

    def residual(u: Tensor, points: Tensor) -> Tensor:
        return (
            sum(_second_derivatives(u, points))
            + 5 * math.pi**2 * (exact(points) - points.prod(1)).detach()
        )

    return _instance(seed, widths, lambda unit: unit, exact, residual, 400, _square(12))


def burgers_solution(points: Tensor) -> Tensor:
    """By the Cole-Hopf transformation."""
    nodes, weights = _HERMITE
    angle = math.pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
    heat = weights * (-angle.cos() / (2 * math.pi * VISCOSITY)).exp()
    return -(angle.sin() * heat).sum(1) / heat.sum(1)


def burgers(seed: int, widths: Sequence[int] = (24, 24)) -> Instance:
    """u_t + u u_x = VISCOSITY u_xx on [−1, 1] × [0, 1], from −sin(πx), with 64 given values."""

    def residual(u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivative(u, points).T
        return u_t + u * u_x - VISCOSITY * derivative(u_x, points)[:, 0]

    def domain(unit: Tensor) -> Tensor:
        return torch.stack([2 * unit[:, 0] - 1, unit[:, 1]], 1)

    x, t = torch.linspace(0, 1, 32).double(), torch.linspace(1 / 16, 1, 16).double()
    sides = [(x, 0 * x), (0 * t, t), (0 * t + 1, t)]
    boundary = domain(torch.cat([torch.stack(side, 1) for side in sides]))
    return _instance(seed, widths, domain, burgers_solution, residual, 800, boundary)


def convection(seed: int, widths: Sequence[int] = (50,) * 4) -> Instance:
    """u_t + 30 u_x = 0 on [0, 2π] × [0, 1], from sin x: 100 initial values, 100 periodic pairs."""

    def exact(points: Tensor) -> Tensor:
        return (points[:, 0] - 30 * points[:, 1]).sin()

    def residual(u: Tensor, points: Tensor) -> Tensor:
        return derivative(u, points) @ points.new_tensor([30, 1])

    def domain(unit: Tensor) -> Tensor:
        return unit * unit.new_tensor([2 * math.pi, 1])

    def periodic(values: Tensor, _: Tensor) -> Tensor:
        return torch.cat([values[:100], values[100:200] - values[200:]])

    along = torch.linspace(0, 1, 100).double()
    sides = [(along, 0 * along), (0 * along, along), (0 * along + 1, along)]
    boundary = domain(torch.cat([torch.stack(side, 1) for side in sides]))
    return _instance(seed, widths, domain, exact, residual, 1000, boundary, periodic)


def helmholtz(seed: int, widths: Sequence[int] = (24,) * 3) -> Instance:
    """Δu + u = f on [−1, 1]², with 200 boundary values and u = sin(πx) sin(4πy)."""

    def exact(points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (4 * math.pi * points[:, 1]).sin()

    def residual(u: Tensor, points: Tensor) -> Tensor:
        source = (1 - 17 * math.pi**2) * exact(points.detach())
        return sum(_second_derivatives(u, points)) + u - source

    return _instance(seed, widths, lambda x: 2 * x - 1, exact, residual, 1000, 2 * _square(50) - 1)


def klein_gordon(seed: int, widths: Sequence[int] = (24,) * 3) -> Instance:
    """u_tt − u_xx + u³ = f on the unit square, with u = x cos(5πt) + (xt)³ and 200 given values."""

    def exact(points: Tensor) -> Tensor:
        x, t = points.T
        return x * (5 * math.pi * t).cos() + (x * t) ** 3

    def residual(u: Tensor, points: Tensor) -> Tensor:
        (u_xx, u_tt), (x, t) = _second_derivatives(u, points), points.detach().T
        linear = 6 * x * t * (x * x - t * t) - 25 * math.pi**2 * x * (5 * math.pi * t).cos()
        return u_tt - u_xx + u**3 - linear - exact(points.detach()) ** 3

    def with_speed(values: Tensor, points: Tensor) -> Tensor:
        return torch.cat([values, derivative(values, points)[:50, 1]])

    along = torch.linspace(0, 1, 50).double()
    sides = [(along, 0 * along), (0 * along, along), (0 * along + 1, along)]
    boundary = torch.cat([torch.stack(side, 1) for side in sides]).requires_grad_()
    return _instance(seed, widths, lambda x: x, exact, residual, 1000, boundary, with_speed)


def _square(count: int) -> Tensor:
    """`count` points on each side of the unit square."""
    along = torch.arange(count, dtype=torch.float64) / count
    zero, one = 0 * along, 0 * along + 1
    sides = [(along, zero), (one, along), (1 - along, one), (zero, 1 - along)]
    return torch.cat([torch.stack(side, 1) for side in sides])


def _instance(
    seed: int,
    widths: Sequence[int],
    domain: Field,
    exact: Field,
    residual: Callable[[Tensor, Tensor], Tensor],
    count: int,
    boundary: Tensor,
    conditions: Callable[[Tensor, Tensor], Tensor] = lambda values, _: values,
) -> Instance:
    """`conditions` turns the values at `boundary` into what must equal the solution's."""
    model, random = mlp(seed, nn.Tanh, 2, *widths, 1).double(), Sampler(seed)
    points, fresh = (
        domain(random.uniform(count, 2)).requires_grad_(),
        domain(random.uniform(4000, 2)),
    )
    given, truth = conditions(exact(boundary), boundary).detach(), exact(fresh)

    def loss() -> Tensor:
        return mean_square(residual(model(points).squeeze(1), points))

    @torch.no_grad()
    def quality() -> float:
        return float((model(fresh).squeeze(1) - truth).norm() / truth.norm())

    def redraw() -> None:
        points.data.copy_(domain(random.uniform(count, 2)))

    constraint = Equality(
        lambda: conditions(model(boundary).squeeze(1), boundary) - given, name="boundary"
    )
    return Instance(list(model.parameters()), loss, [constraint], quality, redraw=redraw)


def _second_derivatives(values: Tensor, points: Tensor) -> list[Tensor]:
    first = derivative(values, points)
    return [derivative(first[:, axis], points)[:, axis] for axis in range(2)]


def derivative(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]
