"""The base classes of sets."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchsosp.linalg.symmetric import eigh
from torchsosp.sets.curvature import Curvature, Dims, Rows, all_dims

# Rounding errors of the parameters' dtype that separate a point from a curved boundary.
_MARGIN = 4


class ParameterSet:
    """A convex set that one parameter tensor must stay in."""

    def __init__(self, parameter: Tensor, *, name: str | None = None) -> None:
        if not isinstance(parameter, Tensor) or not parameter.is_floating_point():
            raise TypeError(
                f"{type(self).__name__} takes one floating-point parameter tensor, not a "
                f"{getattr(parameter, 'dtype', type(parameter).__name__)}."
            )
        self.parameter = parameter
        self.name = name or type(self).__name__

    def __repr__(self) -> str:
        return f"{self.name} on a tensor of shape {tuple(self.parameter.shape)}"

    def _equalities(self) -> tuple[Rows, Tensor] | None:
        """Rows and right-hand sides of the linear equalities that belong to the set."""
        return None

    def _constant(self, value: Any, what: str) -> Tensor:
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
        if bool(tensor.isnan().any()):
            raise ValueError(f"{what} of {self!r} holds NaN: give numbers.")
        return tensor

    def _empty(self, reason: str) -> ValueError:
        return ValueError(f"{self!r} is empty or has no interior: {reason}.")


class Barrier(ParameterSet):
    """A set given by a self-concordant barrier. Subclass it and write `value`.

    Derivatives come from autograd, and the Hessian is a dense matrix, so the tensor may have at
    most 8,192 entries. Write `interior_point` too if the start may lie outside.

    Args:
        parameter: the tensor that is kept inside.
        complexity: the barrier's parameter ν (default: the number of entries).
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> class Ellipse(sosp.Barrier):
        ...     def value(self, x):
        ...         return -torch.log(1 - (x[0] / 2) ** 2 - x[1] ** 2)
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = sosp.SCPD([x], [Ellipse(x, complexity=1)])
        >>> result = optimizer.solve(lambda: -x[0], progress=False)
        >>> round(x[0].item(), 2)
        2.0
    """

    def __init__(
        self, parameter: Tensor, *, complexity: float | None = None, name: str | None = None
    ) -> None:
        super().__init__(parameter, name=name)
        self.complexity = float(parameter.numel() if complexity is None else complexity)
        self._dims: Dims = all_dims(torch.atleast_1d(parameter))

    def value(self, x: Tensor) -> Tensor:
        """The barrier at `x`, shaped like the parameter: a scalar, not finite outside."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x), its barrier.")

    def interior_point(self) -> Tensor:
        """Any point strictly inside."""
        raise ValueError(
            f"The parameter is outside {self!r}. Start inside, or define interior_point()."
        )

    def contains(self, x: Tensor) -> bool:
        """Whether `x` is strictly inside."""
        return bool(self._inside(torch.atleast_1d(x)).all())

    @property
    def _margin(self) -> float:
        return _MARGIN * torch.finfo(self.parameter.dtype).eps

    def _value(self, x: Tensor) -> Tensor:
        return self.value(x.reshape(self.parameter.shape)).sum()

    def _inside(self, x: Tensor) -> Tensor:
        """For each block, broadcastable to `x`."""
        try:
            inside = math.isfinite(self._value(x))
        except torch.linalg.LinAlgError:
            inside = False
        return x.new_full([1] * x.dim(), inside, dtype=torch.bool)

    def _gradient(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self._value(x), x)[0]

    def _curvature(self, x: Tensor) -> Curvature:
        size = x.numel()
        hessian = torch.autograd.functional.hessian(self._value, x).reshape(size, size)
        # Equilibrating first keeps the small eigenvalues accurate near the boundary.
        scale = hessian.diagonal().clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        values, vectors = eigh(hessian / scale / scale[:, None])
        root = values.clamp_min(0).sqrt()[:, None] * vectors.T * scale
        return Curvature(rows=Rows(root.reshape(size, *x.shape), self._dims))

    def _bent(self, x: Tensor, move: Tensor) -> Tensor:
        """`move` to first order, but following a curved boundary instead of crossing it."""
        return move

    def _project(self, x: Tensor) -> Tensor | None:
        """The nearest point of the closed set, if it has a closed form."""
        return None

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        """A point inside: in closed-form sets, the relative `depth` inside the nearest one."""
        point = self.interior_point().detach().to(x).reshape(x.shape)
        if not self.contains(point):
            raise ValueError(f"interior_point() of {self!r} is not strictly inside: correct it.")
        return point
