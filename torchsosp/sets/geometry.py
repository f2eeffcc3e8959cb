"""The barrier's Hessian and local norm on the flat vector. Operators act on the last dimension."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsosp.sets.curvature import Curvature
from torchsosp.sets.local_norm import LocalNorm
from torchsosp.sets.piece import Piece


class Geometry:
    """Tensors that have only bounds share one diagonal, which keeps products cheap."""

    def __init__(self, pieces: Sequence[Piece], x: Tensor, bound_curvature: Tensor | None) -> None:
        self._x = x
        self._diagonal = torch.zeros_like(x) if pieces else None
        self._plain: list[Piece] = []
        self._structured: list[tuple[Piece, list[Curvature]]] = []
        for piece in pieces:
            sets, here = piece.sets, piece.of(x)
            if bound_curvature is None or sets.box is None:
                curvatures = sets.curvatures(here)
            else:
                bodies = [body._curvature(here) for body in sets.bodies]
                curvatures = [Curvature(piece.of(bound_curvature)), *bodies]
            if sets.box is None or sets.dims:
                self._structured.append((piece, curvatures))
            elif self._diagonal is not None and curvatures[0].diagonal is not None:
                piece.put(self._diagonal, curvatures[0].diagonal)
                self._plain.append(piece)

    def times(self, v: Tensor) -> Tensor:
        result = torch.zeros_like(v) if self._diagonal is None else self._diagonal * v
        for piece, curvatures in self._structured:
            for curvature in curvatures:
                piece.of(result).add_(curvature.times(piece.of(v)))
        return result

    def norm(self, floor: Tensor | float = 0.0, weight: float = 1.0) -> RegionNorm:
        """Of floor + weight ∇²barrier on constrained tensors, and Euclidean on the others.

        `floor` is a number or flat. The defaults give the barrier's local norm.
        """

        def level(piece: Piece) -> Tensor | float:
            return piece.of(floor) if isinstance(floor, Tensor) else floor

        scale = None
        if self._plain and self._diagonal is not None:
            scale = torch.ones_like(self._x)
            for piece in self._plain:
                total = level(piece) + weight * piece.of(self._diagonal)
                piece.put(scale, piece.sets.space.tangent(torch.where(total > 0, total, 1).rsqrt()))
        norms = [
            (piece, LocalNorm(piece.of(self._x), parts, piece.sets.space, level(piece), weight))
            for piece, parts in self._structured
        ]
        return RegionNorm(norms, scale)


class RegionNorm:
    """M, whose range keeps the linear equalities, fixed entries and symmetry."""

    def __init__(
        self, norms: Sequence[tuple[Piece, LocalNorm]] = (), scale: Tensor | None = None
    ) -> None:
        self._norms, self._scale = norms, scale

    def within(self, movable: Tensor | None) -> RegionNorm:
        """Only where `movable` is 1. It must be so on every tensor that has a set."""
        if movable is None:
            return self
        return RegionNorm(self._norms, movable if self._scale is None else self._scale * movable)

    def push(self, u: Tensor) -> Tensor:
        return self._mapped(u, self._scale, LocalNorm.push)

    def pull(self, g: Tensor) -> Tensor:
        return self._mapped(g, self._scale, LocalNorm.pull)

    def restricted(self, u: Tensor) -> Tensor:
        """`u` without its part in the null space of M."""
        free = None if self._scale is None else self._scale > 0
        return self._mapped(u, free, LocalNorm.restricted)

    def mended(self, x: Tensor, move: Tensor) -> Tensor:
        """`move`, plus what undoes the drift of x + move from the equalities through rounding."""
        for piece, norm in self._norms:
            if piece.sets.space.rows is not None:
                move = move.clone()
                piece.of(move).add_(norm.correction(piece.of(x) + piece.of(move)))
        return move

    def _mapped(
        self, v: Tensor, scale: Tensor | None, apply: Callable[[LocalNorm, Tensor], Tensor]
    ) -> Tensor:
        if scale is None and not self._norms:
            return v
        result = v.clone() if scale is None else v * scale
        for piece, norm in self._norms:
            piece.put(result, apply(norm, piece.of(v)))
        return result
