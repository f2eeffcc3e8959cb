"""Balls of the Euclidean and the 1-norm. Both Hessians are a diagonal plus one outer product."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp.sets.base import Barrier
from torchsosp.sets.bounds import negative_dim, onto_simplex
from torchsosp.sets.curvature import Curvature, Rows, block_sum


class _NormBall(Barrier):
    _order: int

    def __init__(self, parameter: Tensor, radius: float, name: str | None) -> None:
        super().__init__(parameter, name=name)
        self.radius = float(radius)
        if not 0 < self.radius < math.inf:
            raise self._empty(f"radius={radius} must be positive and finite")

    def _length(self, x: Tensor) -> Tensor:
        length: Tensor = torch.linalg.vector_norm(x, self._order, self._dims, keepdim=True)
        return length

    def _inside(self, x: Tensor) -> Tensor:
        return self._length(x) < self.radius * (1 - self._margin)

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        nearest = self._project(x)
        assert nearest is not None
        return torch.where(self._inside(x), x, nearest * (1 - max(depth, 2 * self._margin)))


class Ball(_NormBall):
    """The Euclidean norm is at most `radius`: of the whole tensor, or along `dim`.

    The barrier is −log(radius² − ‖x‖²), summed over the balls.

    Args:
        parameter: the tensor that is kept inside.
        radius: a positive number.
        dim: the dimensions that a norm is taken over, so 1 bounds each row of a matrix (default:
            all).
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [sosp.Ball(x, 1.0)])
        >>> result = optimizer.solve(lambda: -3 * x[0] - 4 * x[1], progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [0.6, 0.8]
    """

    _order = 2

    def __init__(
        self,
        parameter: Tensor,
        radius: float,
        dim: int | Sequence[int] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(parameter, radius, name)
        if dim is not None:
            listed = [dim] if isinstance(dim, int) else dim
            self._dims = tuple(sorted({negative_dim(self, one) for one in listed}))
        self.complexity = float(self._length(torch.atleast_1d(parameter.detach())).numel())

    def value(self, x: Tensor) -> Tensor:
        return -self._slack(torch.atleast_1d(x)).log().sum()

    def _slack(self, x: Tensor) -> Tensor:
        return self.radius**2 - block_sum(x.square(), self._dims)

    def _gradient(self, x: Tensor) -> Tensor:
        return 2 * x / self._slack(x)

    def _curvature(self, x: Tensor) -> Curvature:
        scale = 2 / self._slack(x)
        return Curvature(scale, Rows((scale * x)[None], self._dims))

    def _bent(self, x: Tensor, move: Tensor) -> Tensor:
        slack, end = self._slack(x), x + move
        # Only near the sphere does the move's own square use up much of the slack.
        promised = (slack - 2 * block_sum(x * move, self._dims)).maximum(slack / 10)
        wanted = (self.radius**2 - promised).clamp_min(0).sqrt()
        near = (slack < 0.1 * self.radius**2) & (promised < 0.5 * self.radius**2)
        return torch.where(near, end * (wanted / self._length(end)) - x, move)

    def _project(self, x: Tensor) -> Tensor:
        return x * (self.radius / self._length(x)).clamp_max(1)


class L1Ball(_NormBall):
    """The absolute values sum to at most `radius`.

    The barrier is the minimum over t of −Σ log(tᵢ² − xᵢ²) − log(radius − Σ tᵢ), which stays
    self-concordant. With s the last slack, it is at tᵢ = s + √(s² + xᵢ²).

    Iterates stay strictly inside, so entries become small but not exactly 0.

    Args:
        parameter: the tensor that is kept inside.
        radius: a positive number.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [sosp.L1Ball(x, 1.0)])
        >>> result = optimizer.solve(lambda: -3 * x[0] - 4 * x[1], progress=False)
        >>> [round(entry, 2) for entry in x.abs().tolist()]
        [0.0, 1.0]
    """

    _order = 1

    def __init__(self, parameter: Tensor, radius: float, *, name: str | None = None) -> None:
        super().__init__(parameter, radius, name)
        self.complexity = 2.0 * parameter.numel() + 1

    def value(self, x: Tensor) -> Tensor:
        slack, root = self._lifted(x)
        return -(2 * slack * (slack + root)).log().sum() - slack.log()

    def _lifted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """s and √(s² + x²), by Newton's method, which falls monotonically from above."""
        size, room = x.abs(), self.radius - x.abs().sum()
        count = x.numel() + 1
        slack = room / count
        for _ in range(8):
            root = (slack.square() + x.square()).sqrt()
            error = count * slack + (slack.square() / (root + size)).sum() - room
            slack = slack - error / (count + (slack / root).sum())
        return slack, (slack.square() + x.square()).sqrt()

    def _gradient(self, x: Tensor) -> Tensor:
        slack, root = self._lifted(x)
        return x / (slack * (slack + root))

    def _curvature(self, x: Tensor) -> Curvature:
        slack, root = self._lifted(x)
        row = x / root / (slack * (x.numel() + 1 + (slack / root).sum()).sqrt())
        return Curvature(1 / (root * (slack + root)), Rows(row[None], self._dims))

    def _project(self, x: Tensor) -> Tensor:
        nearest = x.sign() * onto_simplex(x.abs().reshape(-1), self.radius).reshape(x.shape)
        return torch.where(self._length(x) <= self.radius, x, nearest)
