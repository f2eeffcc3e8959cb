"""The sets of all parameters, as one region of the flat vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsosp.sets import interior
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.geometry import Geometry
from torchsosp.sets.local_norm import LocalNorm
from torchsosp.sets.piece import Piece


class Region:
    """False if there are no sets. `like` gives the working dtype and device."""

    def __init__(
        self, params: Sequence[Tensor], sets: Sequence[ParameterSet], like: Tensor
    ) -> None:
        self.pieces: list[Piece] = []
        self._like, self._size = like, 0
        by_parameter: dict[int, list[ParameterSet]] = {}
        for one in sets:
            by_parameter.setdefault(id(one.parameter), []).append(one)
        for param in params:
            if id(param) in by_parameter and param.numel():
                self.pieces.append(Piece(by_parameter[id(param)], self._size, like))
            self._size += param.numel()
        self.complexity = sum(piece.sets.complexity for piece in self.pieces)  # ν

    def __bool__(self) -> bool:
        return bool(self.pieces)

    def outside(self, x: Tensor) -> list[Piece]:
        return [piece for piece in self.pieces if not piece.sets.contains(piece.of(x))]

    def entered(self, x: Tensor, depth: float = 1e-3) -> Tensor:
        """`x`, with each tensor that is not strictly inside moved just inside."""
        result = x.clone()
        for piece in self.outside(x):
            start = piece.of(x)
            if not bool(start.isfinite().all()):
                raise ValueError(f"The parameter of {piece.sets!r} is not finite: initialize it.")
            piece.put(result, interior.just_inside(piece.sets, start, depth))
        return result

    def projected(self, x: Tensor, inside: Tensor | None = None) -> Tensor:
        """The nearest point of the closed region. A known point `inside` speeds it up."""
        result = x.clone()
        for piece in self.pieces:
            known = None if inside is None else piece.of(inside)
            piece.put(result, interior.projected(piece.sets, piece.of(x), known))
        return result

    def central(self, target: Tensor, inside: Tensor, weight: float) -> tuple[Tensor, float]:
        """The minimizer of ‖z − target‖² / 2 + w × barrier(z), and w: `weight` if attainable."""
        result = inside.clone()
        for piece in self.pieces:
            point, reached = interior.central(
                piece.sets, piece.of(inside), piece.of(target), weight
            )
            if reached > 1.5 * weight:
                return self.central(target, inside, 2 * reached)
            piece.put(result, point)
        return result, weight

    def centred(self, x: Tensor) -> Tensor:
        """`x`, with each tensor whose sets are bounded at their analytic centre."""
        move = torch.zeros_like(x)
        for piece in self.pieces:
            centre = interior.analytic_centre(piece.sets, piece.of(x))
            if centre is not None:
                piece.put(move, centre - piece.of(x))
        return self.landed(x, move)

    def value(self, x: Tensor) -> float:
        return sum(piece.sets.value(piece.of(x)) for piece in self.pieces)

    def gradient(self, x: Tensor) -> Tensor:
        result = torch.zeros_like(x)
        for piece in self.pieces:
            piece.put(result, piece.sets.gradient(piece.of(x)))
        return result

    def geometry(self, x: Tensor, bound_curvature: Tensor | None = None) -> Geometry:
        """`bound_curvature` replaces the bounds' diagonal Hessian, for primal-dual methods."""
        return Geometry(self.pieces, x, bound_curvature)

    @property
    def has_bodies(self) -> bool:
        """Whether any set is more than bounds on single entries and linear equalities."""
        return any(piece.sets.bodies for piece in self.pieces)

    @property
    def only_bounds(self) -> bool:
        """Whether each entry is free, fixed or between bounds of its own."""
        return not any(piece.sets.dims or piece.sets.box is None for piece in self.pieces)

    def bent(self, x: Tensor, move: Tensor) -> Tensor:
        """`move`, made to follow the curved boundary of a tensor that has only one set."""
        for piece in self.pieces:
            if piece.sets.bodies and len(piece.sets.sets) == 1:
                move = move.clone()
                piece.put(move, piece.sets.bodies[0]._bent(piece.of(x), piece.of(move)))
        return move

    def tangent(self, v: Tensor) -> Tensor:
        """The part of `v` that keeps the linear equalities, fixed entries and symmetry."""
        result = v.clone()
        for piece in self.pieces:
            space = piece.sets.space
            piece.put(result, LocalNorm(piece.of(v), [], space).restricted(piece.of(v)))
        return result

    def shortened(self, x: Tensor, move: Tensor, fraction: float = 0.99) -> Tensor:
        """`move`, cut in each block to at most `fraction` of the way to the boundary."""
        result = move.clone()
        for piece in self.pieces:
            piece.put(result, piece.sets.shortened(piece.of(x), piece.of(move), fraction))
        return result

    def landed(self, x: Tensor, move: Tensor) -> Tensor:
        """x + move as the parameters hold it. A block that would not be inside stays put."""
        result = x + move
        for piece in self.pieces:
            end = piece.of(result).to(piece.dtype).to(x.dtype)
            piece.put(result, torch.where(piece.sets.inside(end), end, piece.of(x)))
        return result

    def advanced(self, x: Tensor, move: Tensor, fraction: float = 0.99) -> Tensor:
        return self.landed(x, self.shortened(x, move, fraction)) if self else x + move

    def gaps(self, x: Tensor) -> Tensor:
        """Rows of distances to the lower and the upper bounds; infinite where there is none."""
        return torch.stack([x - self._bounds[0], self._bounds[1] - x])

    @cached_property
    def _bounds(self) -> Tensor:
        bounds = self._like.new_tensor([[-math.inf], [math.inf]]).repeat(1, self._size)
        for piece in self.pieces:
            if piece.sets.box is not None:
                below, above = piece.sets.box._gaps(self._like.new_zeros(piece.shape))
                piece.put(bounds, torch.stack([-below, above]))
        return bounds
