"""Physics-informed networks in float64, with the boundary values as equalities.

The quality is the relative L2 error on 4,000 fresh points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsosp.constraints.modules import Equality
from torchsosp.problems.instance import Instance, Sampler, mlp

VISCOSITY = 0.05
Field = Callable[[Tensor], Tensor]


def poisson(seed: int, widths: Sequence[int] = (24, 24)) -> Instance:
    """−Δu = f on the unit square, with 48 boundary values and u = sin(πx) sin(2πy) + xy."""

    def exact(points: Tensor) -> Tensor:
        x, y = points.T
        return (math.pi * x).sin() * (2 * math.pi * y).sin() + x * y

    def residual(u: Tensor, points: Tensor) -> Tensor:
        first = _derivative(u, points)
        laplacian = sum(_derivative(first[:, axis], points)[:, axis] for axis in range(2))
        return laplacian + 5 * math.pi**2 * (exact(points) - points.prod(1)).detach()

    along = torch.arange(12, dtype=torch.float64) / 12
    zero, one = 0 * along, 0 * along + 1
    sides = [(along, zero), (one, along), (1 - along, one), (zero, 1 - along)]
    boundary = torch.cat([torch.stack(side, 1) for side in sides])
    return _instance(seed, widths, lambda unit: unit, exact, residual, 400, boundary)


def burgers(seed: int, widths: Sequence[int] = (24, 24)) -> Instance:
    """u_t + u u_x = VISCOSITY u_xx on [−1, 1] × [0, 1], from −sin(πx), with 64 given values."""
    nodes, weights = (torch.from_numpy(a) for a in np.polynomial.hermite.hermgauss(80))

    def exact(points: Tensor) -> Tensor:  # by the Cole-Hopf transformation
        angle = math.pi * (points[:, :1] - (4 * VISCOSITY * points[:, 1:]).sqrt() * nodes)
        heat = weights * (-angle.cos() / (2 * math.pi * VISCOSITY)).exp()
        return -(angle.sin() * heat).sum(1) / heat.sum(1)

    def residual(u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = _derivative(u, points).T
        return u_t + u * u_x - VISCOSITY * _derivative(u_x, points)[:, 0]

    def domain(unit: Tensor) -> Tensor:
        return torch.stack([2 * unit[:, 0] - 1, unit[:, 1]], 1)

    x, t = torch.linspace(0, 1, 32).double(), torch.linspace(1 / 16, 1, 16).double()
    sides = [(x, 0 * x), (0 * t, t), (0 * t + 1, t)]
    boundary = domain(torch.cat([torch.stack(side, 1) for side in sides]))
    return _instance(seed, widths, domain, exact, residual, 800, boundary)


def _instance(
    seed: int,
    widths: Sequence[int],
    domain: Field,
    exact: Field,
    residual: Callable[[Tensor, Tensor], Tensor],
    count: int,
    boundary: Tensor,
) -> Instance:
    model, random = mlp(seed, nn.Tanh, 2, *widths, 1).double(), Sampler(seed)
    points, fresh = (
        domain(random.uniform(count, 2)).requires_grad_(),
        domain(random.uniform(4000, 2)),
    )
    given, truth = exact(boundary), exact(fresh)

    def loss() -> Tensor:
        return residual(model(points).squeeze(1), points).square().mean()

    @torch.no_grad()
    def quality() -> float:
        return float((model(fresh).squeeze(1) - truth).norm() / truth.norm())

    constraint = Equality(lambda: model(boundary).squeeze(1) - given, name="boundary")
    return Instance(list(model.parameters()), loss, [constraint], quality)


def _derivative(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]
