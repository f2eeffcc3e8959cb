"""Sets given by a matrix, which acts on the flattened parameter."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp.sets.base import Barrier, ParameterSet
from torchsosp.sets.bounds import Box
from torchsosp.sets.curvature import Curvature, Rows, all_dims
from torchsosp.sets.interior import entered
from torchsosp.sets.intersection import Intersection


class LinearEquality(ParameterSet):
    """A x = b, where x is the flattened parameter.

    Steps stay in the null space of A, so unlike an `Equality` it holds at every step, up to
    rounding.

    Args:
        parameter: the tensor that is constrained.
        A: a matrix with a column for each entry of the parameter. Rows may be redundant.
        b: a number for each row, or one for all.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.tensor([5.0, 0.0], requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [sosp.LinearEquality(x, [[1.0, 2.0]], [5.0])])
        >>> result = optimizer.solve(lambda: x.square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [1.0, 2.0]
    """

    def __init__(self, parameter: Tensor, A: Any, b: Any, *, name: str | None = None) -> None:
        super().__init__(parameter, name=name)
        self._matrix, self._target = _system(self, A, b)
        if not bool(self._target.isfinite().all()):
            raise self._empty("b is infinite")
        dtypes = [data.dtype for data in (A, b) if isinstance(data, Tensor)]
        epsilons = [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
        self._data_epsilon = max(epsilons, default=0.0)

    def _equalities(self) -> tuple[Rows, Tensor]:
        like = torch.atleast_1d(self.parameter)
        return Rows(self._matrix.reshape(-1, *like.shape), all_dims(like)), self._target


class Polytope(Barrier):
    """A x ≤ b, where x is the flattened parameter.

    The barrier is −Σ log(b − A x), with each row scaled to length 1. The set may be unbounded, but
    it must have an interior.

    Args:
        parameter: the tensor that is kept inside.
        A: a matrix with a column for each entry of the parameter.
        b: a number for each row, or one for all.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [sosp.Polytope(x, [[1.0, 2.0], [2.0, 1.0]], 3.0)])
        >>> result = optimizer.solve(lambda: -x.sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [1.0, 1.0]
    """

    def __init__(self, parameter: Tensor, A: Any, b: Any, *, name: str | None = None) -> None:
        super().__init__(parameter, name=name)
        matrix, limits = _system(self, A, b)
        lengths = matrix.norm(dim=1)
        if bool((limits.isneginf() | ((lengths == 0) & (limits < 0))).any()):
            raise self._empty("no point meets one of its rows")
        kept = (lengths > 0) & limits.isfinite()
        self._matrix = matrix[kept] / lengths[kept, None]
        self._limits = limits[kept] / lengths[kept]
        self.complexity = float(len(self._limits))

    def value(self, x: Tensor) -> Tensor:
        return -self._slack(x).log().sum()

    def _slack(self, x: Tensor) -> Tensor:
        return self._limits.to(x) - self._matrix.to(x) @ x.reshape(-1)

    def _inside(self, x: Tensor) -> Tensor:
        rounding = self._margin * (self._matrix.to(x).abs() @ x.abs().reshape(-1))
        return (self._slack(x) > rounding).all().reshape([1] * x.dim())

    def _gradient(self, x: Tensor) -> Tensor:
        return (self._slack(x).reciprocal() @ self._matrix.to(x)).reshape(x.shape)

    def _curvature(self, x: Tensor) -> Curvature:
        rows = self._matrix.to(x) / self._slack(x)[:, None]
        return Curvature(rows=Rows(rows.reshape(-1, *x.shape), self._dims))

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        """With slacks as variables, this is a search for positive ones under equalities."""
        count, size = self._matrix.shape
        lifted = torch.cat([x.reshape(-1), self._slack(x)])
        lower = torch.cat([self._limits.new_full([size], -math.inf), self._limits.new_zeros(count)])
        system = torch.cat([self._matrix, self._limits.new_ones(count).diag()], 1)
        sets = [Box(lifted, lower, math.inf), LinearEquality(lifted, system, self._limits)]
        point = entered(Intersection(sets, lifted), lifted)
        if point is None or not self.contains(point[:size]):
            raise self._empty("no point meets all of its rows strictly")
        return point[:size].reshape(x.shape)


def _system(owner: ParameterSet, A: Any, b: Any) -> tuple[Tensor, Tensor]:
    matrix, target = torch.atleast_2d(owner._constant(A, "A")), owner._constant(b, "b").reshape(-1)
    matrix, size = matrix.flatten(1), owner.parameter.numel()
    if matrix.shape[1] != size or len(target) not in (1, len(matrix)):
        raise ValueError(
            f"{owner!r} needs A with {size} columns and one entry of b for each row, but A is "
            f"{tuple(matrix.shape)} and b has {len(target)}."
        )
    if not bool(matrix.isfinite().all()):
        raise ValueError(f"A of {owner!r} is infinite: give finite numbers.")
    return matrix, target.expand(len(matrix))
