"""The second-order and semidefinite cones, whose Hessians have known eigenbases."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.linalg.symmetric import eigh, is_definite, rebuilt, symmetrized
from torchsosp.sets.base import Barrier
from torchsosp.sets.curvature import Curvature, Spectral

Map = Callable[[Tensor], Tensor]


class SecondOrderCone(Barrier):
    """Along the last dimension, the first entry is at least the norm of the others.

    With t the first entry and z the others, the barrier is −log(t² − ‖z‖²).

    Args:
        parameter: the tensor that is kept inside. Any leading dimensions hold separate cones.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.tensor([1.0, 0.0], requires_grad=True)
        >>> target = torch.tensor([0.0, 2.0])
        >>> optimizer = sosp.SCPD([x], [sosp.SecondOrderCone(x)])
        >>> result = optimizer.solve(lambda: (x - target).square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.tolist()]
        [1.0, 1.0]
    """

    def __init__(self, parameter: Tensor, *, name: str | None = None) -> None:
        super().__init__(parameter, name=name)
        if parameter.dim() < 1 or parameter.shape[-1] < 2:
            raise ValueError(f"{self!r} needs at least 2 entries along the last dimension.")
        self._dims = (-1,)
        self.complexity = 2.0 * parameter.numel() / parameter.shape[-1]

    def value(self, x: Tensor) -> Tensor:
        height = x[..., 0].clamp_min(0)
        return -(height.square() - x[..., 1:].square().sum(-1)).log().sum()

    def _inside(self, x: Tensor) -> Tensor:
        values, _ = _frame(x)
        return values[..., :1] > self._margin * values[..., 1:].abs()

    def _gradient(self, x: Tensor) -> Tensor:
        values, frame = _frame(x)
        return -_combined(2 / values, frame)

    def _curvature(self, x: Tensor) -> Curvature:
        values, frame = _frame(x)

        def function(f: Map) -> Map:
            across = f(2 / values.prod(-1, keepdim=True))
            along = f(2 / values.square()) - across
            return lambda v: across * v + _combined(2 * along * _coordinates(v, frame), frame)

        return Curvature(spectral=Spectral(function, self._dims))

    def _project(self, x: Tensor) -> Tensor:
        values, frame = _frame(x)
        return _combined(values.clamp_min(0), frame)

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        values, frame = _frame(x)
        return torch.where(self._inside(x), x, _combined(_lifted(values, depth, self), frame))


class PositiveSemidefinite(Barrier):
    """The last two dimensions hold symmetric positive semidefinite matrices.

    The barrier is −log det X. For a matrix that is computed from the parameters, use
    `Semidefinite`.

    Args:
        parameter: the tensor that is kept inside. Any leading dimensions hold separate matrices.
        name: used in messages (default: the class's name).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.eye(2, requires_grad=True)
        >>> target = torch.tensor([[1.0, 2.0], [2.0, 1.0]])  # with the eigenvalues -1 and 3
        >>> optimizer = sosp.SCPD([x], [sosp.PositiveSemidefinite(x)])
        >>> result = optimizer.solve(lambda: (x - target).square().sum(), progress=False)
        >>> [round(entry, 2) for entry in x.flatten().tolist()]
        [1.5, 1.5, 1.5, 1.5]
    """

    def __init__(self, parameter: Tensor, *, name: str | None = None) -> None:
        super().__init__(parameter, name=name)
        if parameter.dim() < 2 or parameter.shape[-1] != parameter.shape[-2]:
            raise ValueError(f"{self!r} needs square matrices in the last two dimensions.")
        self._dims = (-2, -1)
        self.complexity = parameter.numel() / parameter.shape[-1]

    def value(self, x: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(symmetrized(x))
        value: Tensor = -2 * factor.diagonal(dim1=-2, dim2=-1).log().sum()
        return torch.where(failed.any(), torch.inf, value)

    def _inside(self, x: Tensor) -> Tensor:
        skew, size = ((m.abs().amax((-2, -1))) for m in (x - x.mT, x))
        return (is_definite(x, self._margin) & (skew <= 16 * self._margin * size))[..., None, None]

    def _gradient(self, x: Tensor) -> Tensor:
        return -torch.cholesky_inverse(torch.linalg.cholesky_ex(symmetrized(x)).L)

    def _curvature(self, x: Tensor) -> Curvature:
        values, vectors = eigh(symmetrized(x))

        def function(f: Map) -> Map:
            scale = f(1 / (values[..., :, None] * values[..., None, :]))
            return lambda v: symmetrized(
                vectors @ (scale * (vectors.mT @ v @ vectors)) @ vectors.mT
            )

        return Curvature(spectral=Spectral(function, self._dims))

    def _bent(self, x: Tensor, move: Tensor) -> Tensor:
        """Coupling a small eigenvalue to a large one is done as a shear, which keeps both."""
        values, vectors = eigh(symmetrized(x))
        change, small, large = vectors.mT @ move @ vectors, values[..., None], values[..., None, :]
        sheared = (large > 10 * small) & (change.abs() < large / 2)
        shear = sheared * change / large + torch.eye(x.shape[-1]).to(x)
        core = change.masked_fill(sheared | sheared.mT, 0)
        diagonal = core.diagonal(dim1=-2, dim2=-1)
        diagonal.copy_((values + diagonal).maximum(values / 10))
        return symmetrized(vectors @ (shear @ core @ shear.mT - values.diag_embed()) @ vectors.mT)

    def _project(self, x: Tensor) -> Tensor:
        values, vectors = eigh(symmetrized(x))
        return rebuilt(values.clamp_min(0), vectors)

    def _enter(self, x: Tensor, depth: float) -> Tensor:
        values, vectors = eigh(symmetrized(x))
        return torch.where(self._inside(x), x, rebuilt(_lifted(values, depth, self), vectors))


def _lifted(values: Tensor, depth: float, cone: Barrier) -> Tensor:
    depth = max(depth, 4 * cone._margin * values.shape[-1] ** 0.5)
    return values.maximum(depth * values.amax(-1, keepdim=True).clamp_min(1))


def _frame(x: Tensor) -> tuple[Tensor, Tensor]:
    """x = Σ values[i] frame[i], with values t ∓ ‖z‖ and frame (1, ∓z / ‖z‖) / 2."""
    height, rest = x[..., :1], x[..., 1:]
    length = torch.linalg.vector_norm(rest, dim=-1, keepdim=True)
    unit = torch.where(length > 0, rest / length, rest.shape[-1] ** -0.5)
    halves = [torch.cat([torch.ones_like(height), sign * unit], -1) / 2 for sign in (-1, 1)]
    return torch.cat([height - length, height + length], -1), torch.stack(halves, -2)


def _coordinates(v: Tensor, frame: Tensor) -> Tensor:
    return (v.unsqueeze(-2) * frame).sum(-1)


def _combined(values: Tensor, frame: Tensor) -> Tensor:
    return (values.unsqueeze(-1) * frame).sum(-2)
