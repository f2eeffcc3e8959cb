"""Rows of a Jacobian, held tensor by tensor: whole, or as the factors of outer products."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

MOST_NUMBERS = 2**26  # in the part of a Jacobian that is held whole
_CHUNK = 2**22  # numbers in the outer products that are formed at once


class TooLargeError(Exception):
    """The Jacobian would take too much memory, or too many backward passes."""


def require_room(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise TooLargeError


class Outer(NamedTuple):
    """Row i is the flattened matrix Σₛ left[s, i] right[s, i]ᵀ, with an s for each use of a weight.

    That takes about as much memory as the layer's activations, however wide the layer is.
    """

    left: Tensor
    right: Tensor

    def whole(self) -> Tensor:
        return self.left.permute(1, 2, 0).bmm(self.right.transpose(0, 1)).flatten(1)

    def to(self, *where: Any) -> Outer:
        return Outer(self.left.to(*where), self.right.to(*where))


Piece = Tensor | Outer  # the columns of one parameter


def times(piece: Piece, vector: Tensor) -> Tensor:
    if not isinstance(piece, Outer):
        return piece @ vector
    return (piece.left @ vector.view(piece.left.shape[2], -1)).mul_(piece.right).sum((0, 2))


def transposed_times(piece: Piece, weights: Tensor) -> Tensor:
    if not isinstance(piece, Outer):
        return weights @ piece
    return ((piece.left * weights[:, None]).flatten(0, 1).T @ piece.right.flatten(0, 1)).flatten()


def summed_by_row(count: int, rows: Tensor, left: Tensor, right: Tensor) -> Piece:
    """`count` rows, where the outer product of left[k] and right[k] is added to row rows[k]."""
    size, factors = left.shape[1] * right.shape[1], left.shape[1] + right.shape[1]
    each = rows.bincount(minlength=count)
    uses = int(each.max())
    if uses * factors >= size:  # as for a bias, or a row that is a mean over many samples
        require_room(count * size)
        piece, chunk = left.new_zeros(count, size), max(1, _CHUNK // size)
        for at, a, b in zip(*(x.split(chunk) for x in (rows, left, right)), strict=True):
            piece.index_add_(0, at, (a[:, :, None] * b[:, None, :]).flatten(1))
        return piece
    # A product's use is its rank among those of its row.
    in_order, order = rows.sort(stable=True)
    ranks = torch.arange(len(rows), device=rows.device) - (each.cumsum(0) - each)[in_order]
    places = torch.empty_like(rows).index_copy_(0, order, ranks * count + in_order)

    def spread(factor: Tensor) -> Tensor:
        padded = factor.new_zeros(uses * count, factor.shape[1]).index_copy_(0, places, factor)
        return padded.view(uses, count, factor.shape[1])

    return Outer(spread(left), spread(right))


class RowBlock(NamedTuple):
    """`scale` times the pieces, which go by their parameter's position. A missing one is 0."""

    rows: int
    pieces: Mapping[int, Piece]
    scale: float = 1.0

    @classmethod
    def of(cls, matrix: Tensor, sizes: Sequence[int]) -> RowBlock:
        return cls(len(matrix), dict(enumerate(matrix.split_with_sizes(list(sizes), 1))))

    def scaled(self, factor: float) -> RowBlock:
        return self._replace(scale=self.scale * factor)

    def selected(self, rows: Tensor) -> RowBlock:
        pieces = {
            at: Outer(one.left[:, rows], one.right[:, rows])
            if isinstance(one, Outer)
            else one[rows]
            for at, one in self.pieces.items()
        }
        return RowBlock(len(rows), pieces, self.scale)

    def to(self, device: torch.device | str) -> RowBlock:
        return self._replace(pieces={at: one.to(device) for at, one in self.pieces.items()})

    def whole(self, sizes: Sequence[int], like: Tensor) -> Tensor:
        matrix = like.new_zeros(self.rows, sum(sizes))
        self.add_to(dict(enumerate(matrix.split_with_sizes(list(sizes), 1))))
        return matrix

    def add_to(self, columns: Mapping[int, Tensor]) -> None:
        """Add these rows to a matrix, given as its columns for some of the parameters."""
        for at, piece in self.pieces.items():
            if at in columns:
                values = piece.whole() if isinstance(piece, Outer) else piece
                columns[at].add_(values, alpha=self.scale)
