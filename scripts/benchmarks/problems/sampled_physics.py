"""Physics-informed networks whose points are new in each step, on the unit square."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from problems.instance import Sampler, mlp
from problems.physics import VISCOSITY, burgers_solution, derivative

Field = Callable[[Tensor], Tensor]
PI = math.pi


class Equation(ABC):
    """`residual` and `boundary` should be 0. `error` is the relative L2 error on fresh points."""

    outputs = 1

    def __init__(
        self, seed: int, widths: Sequence[int] = (24,) * 3, dtype: torch.dtype = torch.float64
    ) -> None:
        self.model, self.dtype = mlp(seed, nn.Tanh, 2, *widths, self.outputs).to(dtype), dtype

    @abstractmethod
    def exact(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def _residual(self, u: Tensor, points: Tensor) -> Tensor: ...

    def _conditions(self, u: Field, line: Tensor) -> list[Tensor]:
        """What is given of a solution. By default, its values on all four edges."""
        return [u(_at(*edge)) for edge in ((line, 0), (line, 1), (0, line), (1, line))]

    def field(self, points: Tensor) -> Tensor:
        values: Tensor = self.model(2 * points - 1)
        return values.squeeze(1)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        return self._residual(self.field(points), points)

    def boundary(self, line: Tensor) -> Tensor:
        found, given = (torch.cat(self._conditions(u, line)) for u in (self.field, self.exact))
        return found - given.detach()

    def draw(self, count: int = 256) -> tuple[Tensor, Tensor]:
        """Points inside, and an eighth as many along an edge."""
        return torch.rand(count, 2, dtype=self.dtype), torch.rand(count // 8, dtype=self.dtype)

    @torch.no_grad()
    def error(self) -> float:
        points = Sampler(1).uniform(4000, 2)
        truth = self.exact(points)
        return float((self.field(points.to(self.dtype)) - truth).norm() / truth.norm())


class Helmholtz(Equation):
    """Δu + u = f on [−1, 1]², with u = sin(πx) sin(4πy)."""

    def exact(self, points: Tensor) -> Tensor:
        x, y = (2 * points - 1).T
        return (PI * x).sin() * (4 * PI * y).sin()

    def _residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_xx, u_yy = _second(derivative(u, points), points)
        return (u_xx + u_yy) / 4 + u - (1 - 17 * PI**2) * self.exact(points.detach())


class Convection(Equation):
    """u_t + 30 u_x = 0 on [0, 2π] × [0, 1], periodic, from sin x."""

    def exact(self, points: Tensor) -> Tensor:
        return (2 * PI * points[:, 0] - 30 * points[:, 1]).sin()

    def _residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivative(u, points).T
        return u_t + 30 / (2 * PI) * u_x

    def _conditions(self, u: Field, line: Tensor) -> list[Tensor]:
        return [u(_at(line, 0)), u(_at(0, line)) - u(_at(1, line))]


class KleinGordon(Equation):
    """u_tt − u_xx + u³ = f, with u = x cos(5πt) + (xt)³. The first speed is given too."""

    def exact(self, points: Tensor) -> Tensor:
        x, t = points.T
        return x * (5 * PI * t).cos() + (x * t) ** 3

    def _residual(self, u: Tensor, points: Tensor) -> Tensor:
        (u_xx, u_tt), (x, t) = _second(derivative(u, points), points), points.detach().T
        linear = 6 * x * t * (x * x - t * t) - 25 * PI**2 * x * (5 * PI * t).cos()
        return u_tt - u_xx + u**3 - linear - self.exact(points.detach()) ** 3

    def _conditions(self, u: Field, line: Tensor) -> list[Tensor]:
        start = _at(line, 0).requires_grad_()
        first = u(start)
        return [first, derivative(first, start)[:, 1], u(_at(0, line)), u(_at(1, line))]


class Burgers(Equation):
    """u_t + u u_x = VISCOSITY u_xx on [−1, 1] × [0, 1], from −sin(πx), and 0 at both ends."""

    def exact(self, points: Tensor) -> Tensor:
        x, t = points.double().T
        return burgers_solution(torch.stack([2 * x - 1, t], 1)).to(points)

    def _residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivative(u, points).T
        return u_t + u * u_x / 2 - VISCOSITY * derivative(u_x, points)[:, 0] / 4

    def _conditions(self, u: Field, line: Tensor) -> list[Tensor]:
        return [u(_at(line, 0)), u(_at(0, line)), u(_at(1, line))]


class Kovasznay(Equation):
    """The steady Navier-Stokes equations for velocity and pressure, on [−½, 1] × [−½, 3/2]."""

    outputs, REYNOLDS, SIDES = 3, 40, (1.5, 2.0)

    def exact(self, points: Tensor) -> Tensor:
        x, y = (points * points.new_tensor(self.SIDES) - 0.5).T
        rate = self.REYNOLDS / 2 - math.hypot(self.REYNOLDS / 2, 2 * PI)
        wake, angle = (rate * x).exp(), 2 * PI * y
        velocity = [1 - wake * angle.cos(), rate / (2 * PI) * wake * angle.sin()]
        return torch.stack([*velocity, (1 - wake**2) / 2], 1)

    def _residual(self, u: Tensor, points: Tensor) -> Tensor:
        sides = points.new_tensor(self.SIDES)
        *slopes, pressure = (derivative(component, points) for component in u.T)
        momentum = [
            (u[:, :2] * slope / sides).sum(1)
            + pressure[:, axis] / sides[axis]
            - torch.stack(_second(slope, points), 1) @ sides**-2 / self.REYNOLDS
            for axis, slope in enumerate(slopes)
        ]
        return torch.stack([*momentum, slopes[0][:, 0] / sides[0] + slopes[1][:, 1] / sides[1]], 1)


EQUATIONS = {one.__name__: one for one in (Helmholtz, KleinGordon, Burgers, Kovasznay, Convection)}


def _at(x: Tensor | float, t: Tensor | float) -> Tensor:
    zero: Tensor = torch.as_tensor(0 * x + 0 * t)
    return torch.stack([zero + x, zero + t], 1)


def _second(slopes: Tensor, points: Tensor) -> list[Tensor]:
    return [derivative(slopes[:, axis], points)[:, axis] for axis in range(2)]
