"""A factor M of the inverse of a barrier's Hessian, applied by structure."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsosp.linalg.symmetric import symmetrized
from torchsosp.sets.affine import AffineSpace
from torchsosp.sets.curvature import Curvature, Rows, Spectral, shared_dims, unit_rows

Map = Callable[[Tensor], Tensor]


class LocalNorm:
    """MMᵀ inverts diag(floor) + weight Σ curvatures on the tangents of `space`.

    M is a product of symmetric factors: the inverse root of a diagonal or spectral part, a
    correction for the outer products, and a projection onto the null space of the equalities.
    Directions without any curvature keep the Euclidean norm.
    """

    def __init__(
        self,
        x: Tensor,
        curvatures: Sequence[Curvature],
        space: AffineSpace,
        floor: Tensor | float = 0.0,
        weight: float = 1.0,
    ) -> None:
        diagonal = torch.zeros_like(x) + floor
        for curvature in curvatures:
            if curvature.diagonal is not None:
                diagonal = diagonal + weight * curvature.diagonal
        diagonal = symmetrized(diagonal) if space.symmetric else diagonal
        rows = [c.rows for c in curvatures if c.rows is not None and len(c.rows.matrix)]
        spectra = [c.spectral for c in curvatures if c.spectral is not None]
        groupings = [part.dims for part in (*rows, *spectra, space.rows) if part is not None]
        dims = shared_dims(groupings, x)
        self._factors: list[Map] = []
        flat = False
        if len(spectra) == 1 and space.spares_blocks and _uniform(diagonal, spectra[0]):
            level = diagonal.amax(spectra[0].dims, keepdim=True)
            self._factors.append(spectra[0].function(lambda h: (level + weight * h).rsqrt()))
        else:
            rows += [Rows(s.function(torch.sqrt)(unit_rows(x, s.dims)), s.dims) for s in spectra]
            flat = bool(rows) and not bool(diagonal.any())
            scale = torch.where(diagonal > 0, diagonal, 1).rsqrt()
            self._factors.append(lambda v: space.tangent(scale * v))
        if rows:
            stacked = torch.cat([part.regrouped(dims).matrix for part in rows])
            self._factors.append(_inverse_root(Rows(self.pull(stacked) * weight**0.5, dims), flat))
        self._space = space
        self._solve: Map | None = None
        if space.rows is not None:
            self._restrict(space.rows.regrouped(dims))

    def push(self, u: Tensor) -> Tensor:
        for factor in reversed(self._factors):
            u = factor(u)
        return u

    def pull(self, g: Tensor) -> Tensor:
        for factor in self._factors:
            g = factor(g)
        return g

    def restricted(self, u: Tensor) -> Tensor:
        u = self._space.tangent(u)
        return u if self._solve is None else self._factors[-1](u)

    def correction(self, x: Tensor) -> Tensor:
        """The move that is shortest in this norm and takes `x` back onto the equalities."""
        if self._solve is None:
            return torch.zeros_like(x)
        move = self._solve(self._space.residual(x))
        for factor in reversed(self._factors[:-1]):
            move = factor(move)
        return move

    def _restrict(self, equalities: Rows) -> None:
        whitened = Rows(self.pull(equalities.matrix), equalities.dims)
        basis, triangle = _orthonormalized(whitened)

        def project(v: Tensor) -> Tensor:
            # A gradient can lie almost wholly in the row space, and then one pass is not enough.
            for _ in range(2):
                v = v - basis.transposed_times(basis.times(v))
            return v

        def solve(residual: Tensor) -> Tensor:
            column = residual.reshape(*triangle.shape[:-1], 1)
            weights = torch.linalg.solve_triangular(triangle.mT, column, upper=False)
            return basis.transposed_times(weights.squeeze(-1).nan_to_num(0, 0, 0))

        self._factors.append(project)
        self._solve = solve


def _uniform(diagonal: Tensor, spectral: Spectral) -> bool:
    return torch.equal(diagonal.amax(spectral.dims), diagonal.amin(spectral.dims))


def _orthonormalized(rows: Rows) -> tuple[Rows, Tensor]:
    if len(rows.matrix) == 1:
        length = torch.linalg.vector_norm(rows.blocks, dim=-1, keepdim=True)
        return rows.with_blocks(rows.blocks / torch.where(length > 0, length, 1)), length
    columns = rows.blocks.mT
    # Apple's MPS would allocate the square of the number of entries.
    basis, triangle = torch.linalg.qr(columns.cpu() if columns.device.type == "mps" else columns)
    return rows.with_blocks(basis.mT.to(columns.device)), triangle.to(columns.device)


def _inverse_root(rows: Rows, flat: bool) -> Map:
    """(I + RᵀR)^(−1/2), or if `flat`, (RᵀR)^(−1/2) on the row space and I off it."""
    if len(rows.matrix) == 1:
        basis, length = _orthonormalized(rows)
        values = length.squeeze(-1)
    else:
        _, values, vectors = torch.linalg.svd(rows.blocks, full_matrices=False)
        basis = rows.with_blocks(vectors)
    if flat:
        present = values > 8 * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        change = torch.where(present, values, 1).reciprocal() - 1
    else:
        change = values.hypot(torch.ones_like(values)).reciprocal() - 1
    return lambda v: v + basis.transposed_times(change * basis.times(v))
