"""Bounds on single entries, and the simplex."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp.sets.base import Barrier
from torchsosp.sets.curvature import Curvature, Rows, to_blocks


class Box(Barrier):
    """lower ≤ parameter ≤ upper, entry by entry.

    The barrier is −Σ log(x − lower) − Σ log(upper − x), over the finite bounds. An entry whose
    bounds are equal is held there.

    Args:
        parameter: the tensor that is kept inside.
        lower: a number, or a tensor that broadcasts to the parameter. None or −inf is no bound.
        upper: the same, with None or inf for no bound.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, requires_grad=True)
        >>> target = torch.tensor([3.0, 0.5])
        >>> optimizer = sosp.SCPD([x], [sosp.Box(x, -1, 1)])
        >>> result = optimizer.solve(lambda: (x - target).square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [1.0, 0.5]
    """

    def __init__(
        self, parameter: Tensor, lower: Any, upper: Any, *, name: str | None = None
    ) -> None:
        super().__init__(parameter, name=name)
        self._dims = ()
        low, high = self._bound(lower, "lower"), self._bound(upper, "upper")
        if bool(((low > high) | low.isposinf() | high.isneginf()).any()):
            raise self._empty("a lower bound exceeds its upper bound")
        # Strictness must hold against the bounds as given, and as the parameter's dtype has them.
        held_low, held_high = low.to(parameter.dtype), high.to(parameter.dtype)
        self._fixed = held_low.nextafter(held_high) >= held_high
        self._lower = torch.where(self._fixed, held_low, low.maximum(held_low))
        self._upper = torch.where(self._fixed, held_low, high.minimum(held_high))
        self._any_fixed = bool(self._fixed.any())
        self._converted: tuple[Tensor, Tensor, Tensor] = (self._lower, self._upper, self._fixed)
        finite = (self._lower.isfinite().double() + self._upper.isfinite()) * ~self._fixed
        self.complexity = float(finite.expand(parameter.shape).sum())

    def value(self, x: Tensor) -> Tensor:
        gaps = torch.stack(self._gaps(x))
        return -torch.where(gaps.isposinf(), 1, gaps).log().sum()

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Lower, upper and which entries are fixed, on the device and in the dtype of `x`."""
        if (self._converted[0].dtype, self._converted[0].device) != (x.dtype, x.device):
            self._converted = (self._lower.to(x), self._upper.to(x), self._fixed.to(x.device))
        return self._converted

    def _gaps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distances to both bounds: infinite for a fixed entry, which has no barrier."""
        lower, upper, fixed = self._bounds(x)
        below, above = x - lower, upper - x
        if not self._any_fixed:
            return below, above
        return below.masked_fill(fixed, math.inf), above.masked_fill(fixed, math.inf)

    def _inside(self, x: Tensor) -> Tensor:
        lower, upper, fixed = self._bounds(x)
        inside = (x > lower) & (x < upper)
        return torch.where(fixed, x == lower, inside) if self._any_fixed else inside

    def _gradient(self, x: Tensor) -> Tensor:
        below, above = self._gaps(x)
        return above.reciprocal() - below.reciprocal()

    def _curvature(self, x: Tensor) -> Curvature:
        below, above = self._gaps(x)
        return Curvature((below.pow(-2) + above.pow(-2)).clamp_max(torch.finfo(x.dtype).max / 4))

    def _project(self, x: Tensor) -> Tensor:
        return x.clamp(*self._bounds(x)[:2])

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        lower, upper, _ = self._bounds(x)
        nearest = x.clamp(lower, upper)
        gap = max(depth, self._margin) * nearest.abs().clamp_min(1).minimum(upper - lower)
        gap = gap.maximum(self._margin * nearest.abs()).minimum((upper - lower) / 2)
        return torch.where(self._inside(x), x, nearest.clamp(lower + gap, upper - gap))

    def _bound(self, value: Any, what: str) -> Tensor:
        unbounded = -math.inf if what == "lower" else math.inf
        bound = self._constant(unbounded if value is None else value, what)
        try:
            bound.expand(self.parameter.shape)
        except RuntimeError:
            raise ValueError(
                f"{what} of {self!r} has shape {tuple(bound.shape)}: it must broadcast to that."
            ) from None
        return bound


class NonNegative(Box):
    """Every entry is at least 0. The barrier is −Σ log x.

    Args:
        parameter: the tensor that is kept inside.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.ones(2, requires_grad=True)
        >>> target = torch.tensor([-1.0, 2.0])
        >>> optimizer = sosp.SCPD([x], [sosp.NonNegative(x)])
        >>> result = optimizer.solve(lambda: (x - target).square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [0.0, 2.0]
    """

    def __init__(self, parameter: Tensor, *, name: str | None = None) -> None:
        super().__init__(parameter, 0.0, math.inf, name=name)


class Simplex(NonNegative):
    """The entries are at least 0, and sum to 1 along `dim`.

    The barrier is −Σ log x, and steps keep the sums as they are.

    Args:
        parameter: the tensor that is kept inside.
        dim: the dimension to sum over.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> shares = torch.full((2,), 0.5, requires_grad=True)
        >>> variances = torch.tensor([1.0, 3.0])
        >>> optimizer = sosp.SCPD([shares], [sosp.Simplex(shares)])
        >>> result = optimizer.solve(lambda: variances @ shares.square(), progress=False)
        >>> [round(share, 2) for share in shares.tolist()]
        [0.75, 0.25]
    """

    def __init__(self, parameter: Tensor, dim: int = -1, *, name: str | None = None) -> None:
        super().__init__(parameter, name=name)
        self._dim = negative_dim(self, dim)

    def _equalities(self) -> tuple[Rows, Tensor]:
        shape = torch.atleast_1d(self.parameter).shape
        ones = torch.ones(shape, dtype=torch.float64, device="cpu")
        return Rows(ones[None], (self._dim,)), to_blocks(ones, (self._dim,))[..., :1]

    def _project(self, x: Tensor) -> Tensor:
        return onto_simplex(x.movedim(self._dim, -1), 1.0).movedim(-1, self._dim)

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        error = (x.sum(self._dim, keepdim=True) - 1).abs()
        good = self._inside(x).all(self._dim, keepdim=True) & (error <= self._margin)
        return torch.where(good, x, (1 - depth) * self._project(x) + depth / x.shape[self._dim])


def onto_simplex(x: Tensor, total: float) -> Tensor:
    """The nearest non-negative vectors with this sum along the last dimension."""
    x = x - x.amax(-1, keepdim=True)
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device)
    levels = (x.sort(-1, descending=True).values.cumsum(-1) - total) / counts
    return (x - levels.amax(-1, keepdim=True)).clamp_min(0)


def negative_dim(owner: Barrier, dim: int) -> int:
    rank = max(1, owner.parameter.dim())
    if not -rank <= dim < rank:
        raise ValueError(f"dim={dim} is out of range for {owner!r}.")
    return dim % rank - rank
