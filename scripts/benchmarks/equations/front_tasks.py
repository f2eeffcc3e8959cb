"""Two equations with sharp fronts, on x in [−1, 1] and t in [0, 1], in float64.

Both are from Raissi, Perdikaris and Karniadakis, "Physics-informed neural networks: A deep
learning framework for solving forward and inverse problems involving nonlinear partial
differential equations". They have the methods that the trainers of `residuals.py` call.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cache
from math import pi

import torch
from torch import Tensor, nn

import torchsosp as sosp
from problems.instance import mlp
from problems.physics import derivative

POINTS = 512
# The grid on which errors are taken.
PLACES = torch.linspace(-1, 1, 257, dtype=torch.float64)[:-1]
TIMES = torch.linspace(0, 1, 51, dtype=torch.float64)


class Front(ABC):
    """A point is (x, t). `error` is the relative L2 error on the grid."""

    inputs, seconds = 2, 60.0

    def __init__(self, seed: int, pool: int = 8) -> None:
        self.model = mlp(seed, nn.Tanh, self.inputs, 24, 24, 24, 1).double()
        self._points = sosp.Collocation(_uniform, self.residual, pool=pool) if pool else _uniform

    @staticmethod
    @abstractmethod
    def reference() -> Tensor:
        """The solution, with a row for each time."""

    @abstractmethod
    def features(self, x: Tensor, t: Tensor) -> list[Tensor]: ...

    @abstractmethod
    def boundary(self, line: Tensor) -> Tensor: ...

    @abstractmethod
    def rate(self, u: Tensor, u_x: Tensor, u_xx: Tensor) -> Tensor:
        """What u_t should be."""

    def field(self, x: Tensor, t: Tensor) -> Tensor:
        return self.model(torch.stack(self.features(x, t), 1)).squeeze(1)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u = self.field(*points.T)
        u_x, u_t = derivative(u, points).T
        return u_t - self.rate(u, u_x, derivative(u_x, points)[:, 0])

    def draw(self, count: int = POINTS) -> tuple[Tensor, Tensor]:
        """Points inside, and an eighth as many in [0, 1] for each edge."""
        return self._points(count), torch.rand(count // 8, dtype=torch.float64)

    @torch.no_grad()
    def error(self) -> float:
        t, x = torch.cartesian_prod(TIMES, PLACES).T
        truth = self.reference().flatten()
        return float(torch.dist(self.field(x, t), truth) / truth.norm())


class Burgers(Front):
    """u_t + u u_x = (0.01 / π) u_xx, from −sin(πx), and 0 at both ends."""

    VISCOSITY = 0.01 / pi

    @staticmethod
    @cache
    def reference() -> Tensor:
        """By the Cole-Hopf transformation, u is a weighted mean of the first values around x."""
        normal, rows = torch.linspace(-20, 20, 801, dtype=torch.float64), []
        for t in TIMES:
            origins = PLACES[:, None] + (2 * Burgers.VISCOSITY * t).sqrt() * normal
            energy = normal**2 / 2 + (pi * origins).cos() / (2 * pi * Burgers.VISCOSITY)
            rows.append(torch.linalg.vecdot((-energy).softmax(1), -(pi * origins).sin()))
        return torch.stack(rows)

    def features(self, x: Tensor, t: Tensor) -> list[Tensor]:
        return [x, 2 * t - 1]

    def boundary(self, line: Tensor) -> Tensor:
        x, one = 2 * line - 1, torch.ones_like(line)
        u = self.field(torch.cat([x, -one, one]), torch.cat([0 * line, line, line]))
        return u + torch.cat([(pi * x).sin(), 0 * line, 0 * line])

    def rate(self, u: Tensor, u_x: Tensor, u_xx: Tensor) -> Tensor:
        return self.VISCOSITY * u_xx - u * u_x


class PeriodicAllenCahn(Front):
    """u_t = 0.0001 u_xx + 5 (u − u³), from x² cos(πx). The network's inputs make it periodic."""

    inputs, seconds = 3, 120.0
    DIFFUSION, REACTION = 1e-4, 5.0

    @staticmethod
    @cache
    def reference() -> Tensor:
        """By Runge-Kutta steps on Fourier modes, with an integrating factor for the diffusion."""
        size, substeps = 2**14, 10  # the first values have a kink at ±1, which takes many modes
        x = torch.linspace(-1, 1, size + 1, dtype=torch.float64)[:-1]
        h, waves = float(TIMES[1]) / substeps, pi * torch.arange(size // 2 + 1).double()
        half = (-PeriodicAllenCahn.DIFFUSION * waves**2 * h / 2).exp()

        def reaction(modes: Tensor) -> Tensor:
            u = torch.fft.irfft(modes)
            return h * PeriodicAllenCahn.REACTION * torch.fft.rfft(u - u**3)

        states = [torch.fft.rfft(x**2 * (pi * x).cos())]
        for _ in TIMES[1:]:
            v = states[-1]
            for _ in range(substeps):
                a = reaction(v)
                b = reaction(half * (v + a / 2))
                c = reaction(half * v + b / 2)
                d = reaction(half * (half * v + c))
                v = half * (half * (v + a / 6) + (b + c) / 3) + d / 6
            states.append(v)
        return torch.fft.irfft(torch.stack(states))[:, :: size // len(PLACES)]

    def features(self, x: Tensor, t: Tensor) -> list[Tensor]:
        return [(pi * x).cos(), (pi * x).sin(), 2 * t - 1]

    def boundary(self, line: Tensor) -> Tensor:
        x = 2 * line - 1
        return self.field(x, 0 * x) - x**2 * (pi * x).cos()

    def rate(self, u: Tensor, u_x: Tensor, u_xx: Tensor) -> Tensor:
        return self.DIFFUSION * u_xx + self.REACTION * (u - u**3)


FRONTS = {one.__name__: one for one in (Burgers, PeriodicAllenCahn)}


def _uniform(count: int) -> Tensor:
    x, t = torch.rand(2, count, dtype=torch.float64)
    return torch.stack([2 * x - 1, t], 1)
