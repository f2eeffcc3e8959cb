"""The Jacobian of all rows, in the form in which its Gram matrix J Jᵀ is cheapest."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.row_block import (
    Outer,
    Piece,
    RowBlock,
    TooLargeError,
    require_room,
    times,
    transposed_times,
)
from torchsosp.linalg import Matvec

_BLOCK = 192  # rows: enough for a product to run at full speed, and few enough for the cache
_PAIR_COST = 48  # in multiply-adds: of joining the two factors' inner products, entry by entry
_MOST_WORK = 2**38  # multiply-adds for the factored part of the Gram matrix: several seconds


class _Part(NamedTuple):
    rows: slice
    columns: slice
    piece: Piece


class Jacobian:
    """The columns of narrow layers form one matrix. Those of wide layers stay outer products.

    The inner product of a bᵀ and c dᵀ is (a·c)(b·d). So a wide layer's share in J Jᵀ costs in
    proportion to its width, not to its number of weights.

    Args:
        sizes: of the parameters.
        like: has the precision and device to work in.
        factored: whether any columns may stay outer products.
        whole: the positions of the parameters whose columns may not.

    Attributes:
        matrix: the columns that are held whole. If there are more rows than columns, that is all.
    """

    def __init__(
        self,
        blocks: Sequence[RowBlock],
        sizes: Sequence[int],
        like: Tensor,
        factored: bool = True,
        whole: Sequence[int] = (),
    ) -> None:
        spans, columns = spans_of([block.rows for block in blocks]), spans_of(sizes)
        count, self.size = sum(block.rows for block in blocks), sum(sizes)
        wide = _worth_factoring(blocks, sizes) if factored and count <= self.size else []
        wide = [at for at in wide if at not in whole]
        self._whole = [columns[at] for at in whole]
        held = {at: size for at, size in enumerate(sizes) if at not in wide}
        require_room(count * sum(held.values()))
        self.matrix = like.new_zeros(count, sum(held.values()))
        for rows, block in zip(spans, blocks, strict=True):
            views = self.matrix[rows].split_with_sizes(list(held.values()), 1)
            block.add_to(dict(zip(held, views, strict=True)))
        self._parts = [
            _Part(rows, columns[at], _scaled(block.pieces[at].to(like), block.scale))
            for at, (rows, block) in product(wide, zip(spans, blocks, strict=True))
            if at in block.pieces
        ]
        self._held = [columns[at] for at in held] if wide else [slice(0, self.size)]

    def __len__(self) -> int:
        return len(self.matrix)

    def whole_columns(self) -> tuple[Tensor, Tensor]:
        """The numbers of the `whole` parameters' columns, and a matrix of them."""
        numbers = torch.arange(self.size, device=self.matrix.device)
        own = torch.cat([numbers[columns] for columns in self._whole])
        return own, self.matrix[:, torch.searchsorted(self._narrowed(numbers), own)]

    def times(self, direction: Tensor) -> Tensor:
        result = self.matrix @ self._narrowed(direction)
        for rows, columns, piece in self._parts:
            result[rows] += times(piece, direction[columns])
        return result

    def transposed_times(self, weights: Tensor) -> Tensor:
        result = weights.new_zeros(self.size)
        values = (weights @ self.matrix).split([span.stop - span.start for span in self._held])
        for columns, own in zip(self._held, values, strict=False):
            result[columns] = own
        for rows, columns, piece in self._parts:
            result[columns] += transposed_times(piece, weights[rows])
        return result

    def gram(self) -> Tensor:
        gram = symmetric_product(self.matrix)
        short = [one for part in self._parts for one in _cut(part)]
        for at, part in enumerate(short):
            gram[part.rows, part.rows] += _inner_products(part.piece, part.piece)
            for other in short[:at]:
                if other.columns == part.columns:
                    found = _inner_products(part.piece, other.piece)
                    gram[part.rows, other.rows] += found
                    gram[other.rows, part.rows] += found.T
        return gram

    def row_squares(self, factors: Tensor | None = None) -> Tensor:
        """Each row's squared length, with the columns times `factors`.

        Within a wide layer, those count by their mean square.
        """
        narrow = None if factors is None else self._narrowed(factors)
        # In parts, so that the matrix is not copied whole.
        parts = (one if narrow is None else one * narrow for one in self.matrix.split(_BLOCK))
        squares = torch.cat([torch.linalg.vector_norm(one, dim=1) for one in parts]).square_()
        for rows, columns, piece in self._parts:
            weight = 1.0 if factors is None else factors[columns].square().mean()
            squares[rows] += weight * _row_squares(piece)
        return squares

    def scale_rows_(self, factors: Tensor) -> None:
        self.matrix *= factors[:, None]
        self._parts = [
            part._replace(piece=_scaled(part.piece, factors[part.rows, None]))
            for part in self._parts
        ]

    def with_metric(self, factors: Tensor) -> Jacobian:
        """With the columns times `factors`, which are the same within each wide layer."""
        parts = [p._replace(piece=_scaled(p.piece, factors[p.columns.start])) for p in self._parts]
        return self._with(self.matrix * self._narrowed(factors), parts)

    def mapped(self, function: Matvec) -> Jacobian:
        """With a linear function applied to each row."""
        assert not self._parts, "only if it was not `factored`"
        return self._with(function(self.matrix), [])

    def first_rows(self, count: int) -> Jacobian:
        parts = [_shortened(p, p.rows.start, count) for p in self._parts if p.rows.start < count]
        return self._with(self.matrix[:count], parts)

    def _with(self, matrix: Tensor, parts: list[_Part]) -> Jacobian:
        other = copy.copy(self)
        other.matrix, other._parts = matrix, parts
        return other

    def _narrowed(self, vector: Tensor) -> Tensor:
        return torch.cat([vector[:0], *(vector[columns] for columns in self._held)])


def symmetric_product(rows: Tensor) -> Tensor:
    """rows rowsᵀ, from the blocks of one triangle."""
    gram = rows.new_empty(len(rows), len(rows))
    for start in range(0, len(rows), _BLOCK):
        end = start + _BLOCK
        gram[start:end, :end] = rows[start:end] @ rows[:end].T
        gram[:start, start:end] = gram[start:end, :start].T
    return gram


def _worth_factoring(blocks: Sequence[RowBlock], sizes: Sequence[int]) -> list[int]:
    """The parameters whose share in the Gram matrix takes fewer operations from its factors."""
    count, costs = sum(block.rows for block in blocks), {}
    for at, size in enumerate(sizes):
        pieces = [block.pieces[at] for block in blocks if at in block.pieces]
        outers = [piece for piece in pieces if isinstance(piece, Outer)]
        products = sum(one.left.shape[:2].numel() for one in outers)
        plain = sum(len(piece) for piece in pieces if not isinstance(piece, Outer))
        sides = max((one.left.shape[2] + one.right.shape[2] for one in outers), default=0)
        cost = products**2 * (sides + _PAIR_COST) + plain * (2 * products + plain) * size
        if outers and 2 * cost < count**2 * size:  # one large product is about twice as efficient
            costs[at] = cost
    if sum(costs.values()) > _MOST_WORK:
        raise TooLargeError
    return list(costs)


def _inner_products(first: Piece, second: Piece) -> Tensor:
    """Of each row of one with each row of the other."""
    if not isinstance(second, Outer):
        if not isinstance(first, Outer):
            return first @ second.T
        return torch.stack([times(first, row) for row in second], 1)
    if not isinstance(first, Outer):
        return _inner_products(second, first).T
    left, right = (a.flatten(0, 1) @ b.flatten(0, 1).T for a, b in zip(first, second, strict=True))
    return left.mul_(right).view(*first.left.shape[:2], *second.left.shape[:2]).sum((0, 2))


def _row_squares(piece: Piece) -> Tensor:
    if not isinstance(piece, Outer):
        return piece.square().sum(1)
    left, right = (factor.transpose(0, 1) @ factor.permute(1, 2, 0) for factor in piece)
    return (left * right).sum((1, 2)).relu_()  # rounding could take it below 0


def _scaled(piece: Piece, factor: Tensor | float) -> Piece:
    return piece._replace(left=piece.left * factor) if isinstance(piece, Outer) else piece * factor


def _cut(part: _Part) -> Iterator[_Part]:
    uses = len(part.piece.left) if isinstance(part.piece, Outer) else 1
    length = max(1, 2 * _BLOCK // uses)
    for start in range(part.rows.start, part.rows.stop, length):
        yield _shortened(part, start, start + length)


def _shortened(part: _Part, start: int, stop: int) -> _Part:
    rows, piece = slice(start, min(stop, part.rows.stop)), part.piece
    own = slice(start - part.rows.start, stop - part.rows.start)
    if not isinstance(piece, Outer):
        return _Part(rows, part.columns, piece[own])
    return _Part(rows, part.columns, Outer(*(factor[:, own].contiguous() for factor in piece)))


def spans_of(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
