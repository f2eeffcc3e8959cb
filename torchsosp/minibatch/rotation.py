"""Coordinates in which the gradients of each small weight matrix are uncorrelated."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.minibatch import bases
from torchsosp.minibatch.tuning import Tuning


class Rotation(Stateful):
    """R G = Q_rows G Q_columnsᵀ for the `chosen` tensors, as in SOAP (Vyas et al.).

    Other tensors are their own coordinates.

    Attributes:
        positions: of the rotated tensors among all.
        bases: for each of them, that of its rows and that of its columns.
        covariances: in the same order. They change in place.
    """

    _saved = declare("positions bases covariances")

    def __init__(
        self, shapes: Sequence[torch.Size], chosen: Sequence[bool], like: Tensor, tuning: Tuning
    ) -> None:
        self._shapes = shapes
        self.positions: list[int] = []
        self.bases: list[Tensor] = []
        for position, shape in enumerate(shapes):
            sides = bases.sides(shape)
            if chosen[position] and min(sides) > 1 and shape.numel() <= tuning.largest_rotated:
                self.positions.append(position)
                for side in sides:
                    rank = side if side <= tuning.longest_side else min(tuning.rank, *sides)
                    self.bases.append(bases.first_basis(side, rank, like))
        self.covariances = [torch.zeros_like(basis) for basis in self.bases]
        self._basis_shapes = [basis.shape for basis in self.bases]
        self._first_basis = {position: 2 * at for at, position in enumerate(self.positions)}
        self._coordinate_shapes = [tuple(shape) for shape in shapes]
        for position, rows, columns in self._matrices():
            self._coordinate_shapes[position] = tuple(map(bases.coordinate_count, (rows, columns)))
        self._views = self._held_shapes()
        self._sizes = [math.prod(shape) for shape in self._views]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(self._sizes)

    @property
    def coordinate_shapes(self) -> list[tuple[int, ...]]:
        return self._coordinate_shapes

    @property
    def basis_shapes(self) -> list[torch.Size]:
        return self._basis_shapes

    def split(self, coordinates: Tensor) -> list[Tensor]:
        """Each tensor's part, as a view."""
        pieces = coordinates.split_with_sizes(self._sizes)
        return [piece.view(shape) for piece, shape in zip(pieces, self._views, strict=True)]

    def apply(self, tensors: Sequence[Tensor | None], into: Sequence[Tensor]) -> None:
        """Write the coordinates of `tensors`, where None stands for zero."""
        for position, (tensor, target) in enumerate(zip(tensors, into, strict=True)):
            if tensor is None:
                target.zero_()
            elif position in self._first_basis:
                at = self._first_basis[position]
                half = bases.rotate(self.bases[at], tensor.flatten(1))
                bases.rotate(self.bases[at + 1], half.T, target.T)
            else:
                target.copy_(tensor)

    def undo(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """Rᵀ, in the parameters' shapes. A tensor that is not rotated is passed on uncopied."""
        tensors = list(pieces)
        for position, rows, columns in self._matrices():
            half = bases.unrotate(columns, pieces[position].T)
            tensors[position] = bases.unrotate(rows, half.T).view(self._shapes[position])
        return tensors

    def observe(self, gradients: Sequence[Tensor | None], gain: float) -> None:
        for position, at in self._first_basis.items():
            if (gradient := gradients[position]) is not None:
                matrix = gradient.flatten(1)
                bases.observe(self.bases[at], self.covariances[at], matrix, gain)
                bases.observe(self.bases[at + 1], self.covariances[at + 1], matrix.T, gain)

    def realign(self, means: Sequence[Tensor], second_moments: Sequence[Tensor]) -> None:
        """Fit the bases to the covariances, and carry these coordinates over in place."""
        olds = self.bases
        self.bases = list(map(bases.realigned, olds, self.covariances))
        for old, new, covariance in zip(olds, self.bases, self.covariances, strict=True):
            if old.shape[0] < old.shape[1]:
                covariance.copy_(new @ old.T @ covariance)
        for position, at in self._first_basis.items():
            sides = [(olds[at], self.bases[at]), (olds[at + 1], self.bases[at + 1])]
            mean, second_moment = means[position], second_moments[position]
            for old, new in sides:
                mean = bases.rotate(new, bases.unrotate(old, mean)).T
                second_moment = bases.carried(old, new, second_moment).T
            means[position].copy_(mean)
            second_moments[position].copy_(second_moment)

    def _matrices(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        return zip(self.positions, self.bases[::2], self.bases[1::2], strict=True)

    def _held_shapes(self) -> list[tuple[int, ...]]:
        return self.coordinate_shapes
