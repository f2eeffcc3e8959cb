"""Coordinates in which the gradients of each small weight matrix are uncorrelated.

Each side of a matrix has a basis Q, the eigenvectors of its gradients' covariance. A square one
gives the coordinates Q G. One with fewer rows holds only the leading eigenvectors, and the
coordinates are Q G above (I - QᵀQ) G. Either way the rotation R has RᵀR = I.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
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
            lengths = sides(shape)
            if chosen[position] and min(lengths) > 1 and shape.numel() <= tuning.largest_rotated:
                self.positions.append(position)
                for side in lengths:
                    rank = side if side <= tuning.longest_side else min(tuning.rank, *lengths)
                    self.bases.append(first_basis(side, rank, like))
        self.covariances = [torch.zeros_like(basis) for basis in self.bases]
        self._basis_shapes = [basis.shape for basis in self.bases]
        self._first_basis = {position: 2 * at for at, position in enumerate(self.positions)}
        self._coordinate_shapes = [tuple(shape) for shape in shapes]
        for position, rows, columns in self._matrices():
            self._coordinate_shapes[position] = tuple(map(_coordinate_count, (rows, columns)))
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
                half = _rotate(self.bases[at], tensor.flatten(1))
                _rotate(self.bases[at + 1], half.T, target.T)
            else:
                target.copy_(tensor)

    def undo(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """Rᵀ, in the parameters' shapes. A tensor that is not rotated is passed on uncopied."""
        tensors = list(pieces)
        for position, rows, columns in self._matrices():
            half = _unrotate(columns, pieces[position].T)
            tensors[position] = _unrotate(rows, half.T).view(self._shapes[position])
        return tensors

    def observe(self, gradients: Sequence[Tensor | None], gain: float) -> None:
        for position, at in self._first_basis.items():
            if (gradient := gradients[position]) is not None:
                matrix = gradient.flatten(1)
                _accumulate(self.bases[at], self.covariances[at], matrix, gain)
                _accumulate(self.bases[at + 1], self.covariances[at + 1], matrix.T, gain)

    def realign(self, means: Sequence[Tensor], second_moments: Sequence[Tensor]) -> None:
        """Fit the bases to the covariances, and carry these coordinates over in place."""
        olds = self.bases
        self.bases = list(map(realigned, olds, self.covariances))
        for old, new, covariance in zip(olds, self.bases, self.covariances, strict=True):
            if old.shape[0] < old.shape[1]:
                covariance.copy_(new @ old.T @ covariance)
        for position, at in self._first_basis.items():
            changes = [(olds[at], self.bases[at]), (olds[at + 1], self.bases[at + 1])]
            mean, second_moment = means[position], second_moments[position]
            for old, new in changes:
                mean = _rotate(new, _unrotate(old, mean)).T
                second_moment = _carried(old, new, second_moment).T
            means[position].copy_(mean)
            second_moments[position].copy_(second_moment)

    def _matrices(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        return zip(self.positions, self.bases[::2], self.bases[1::2], strict=True)

    def _held_shapes(self) -> list[tuple[int, ...]]:
        return self.coordinate_shapes


def sides(shape: torch.Size) -> tuple[int, int]:
    """Of a tensor as a matrix, with its first dimension as the rows."""
    return math.prod(shape[:1]), math.prod(shape[1:])


def matrix_count(shapes: Iterable[torch.Size]) -> int:
    return sum(min(sides(shape)) > 1 for shape in shapes)


def first_basis(length: int, rank: int, like: Tensor) -> Tensor:
    if rank == length:
        return torch.eye(length, dtype=like.dtype, device=like.device)
    # Cosines are an orthogonal start that favours no coordinate and needs no random numbers.
    angles = (torch.arange(length).to(like) + 0.5) * (math.pi / length)
    waves = torch.outer(torch.arange(rank).to(like), angles).cos_()
    return waves / waves.norm(dim=1, keepdim=True)


def _coordinate_count(basis: Tensor) -> int:
    rank, length = basis.shape
    return length if rank == length else rank + length


def _rotate(basis: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
    rank, length = basis.shape
    if rank == length:
        return torch.mm(basis, matrix, out=out)
    out = matrix.new_empty(rank + length, matrix.shape[1]) if out is None else out
    leading, rest = out.split_with_sizes([rank, length])
    torch.mm(basis, matrix, out=leading)
    torch.addmm(matrix, basis.T, leading, alpha=-1, out=rest)
    return out


def _unrotate(basis: Tensor, coordinates: Tensor, out: Tensor | None = None) -> Tensor:
    rank, length = basis.shape
    if rank == length:
        return torch.mm(basis.T, coordinates, out=out)
    leading, rest = coordinates.split_with_sizes([rank, length])
    return torch.addmm(rest, basis.T, leading.addmm(basis, rest, alpha=-1), out=out)


def _accumulate(basis: Tensor, covariance: Tensor, gradient: Tensor, gain: float) -> None:
    """Average G Gᵀ into `covariance`, or Q G Gᵀ if the basis is not square."""
    left = gradient if len(basis) == len(gradient) else basis @ gradient
    covariance.addmm_(left, gradient.T, beta=1 - gain, alpha=gain)


def realigned(basis: Tensor, covariance: Tensor) -> Tensor:
    """One step of orthogonal iteration. Unlike `eigh` it cannot fail, and waits for no device."""
    image = basis @ covariance if basis.shape[0] == basis.shape[1] else covariance
    values = (image * basis).sum(1)
    limits = torch.finfo(basis.dtype)
    # The shift keeps the old vectors where the covariance is only rounding error.
    shifted = (image / values.max().clamp_min(limits.tiny)).add_(basis, alpha=limits.eps**0.5)
    ordered = shifted[values.argsort(descending=True, stable=True)]
    return torch.linalg.qr(ordered.T).Q.T.contiguous()


def _carried(old: Tensor, new: Tensor, second_moment: Tensor) -> Tensor:
    """The second moment in the `new` basis, if the coordinates in the `old` one are independent."""
    overlap = new @ old.T
    if old.shape[0] == old.shape[1]:
        return overlap.square_() @ second_moment
    leading, rest = second_moment.split_with_sizes(list(old.shape))
    fresh = new.addmm(overlap, old, alpha=-1).square_()
    return torch.cat([overlap.square() @ leading + fresh @ rest, rest])
