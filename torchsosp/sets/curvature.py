"""Barrier Hessians by structure. Operators act on a tensor's shape, under any leading batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A set splits its tensor into independent blocks. These are the (negative) dimensions of one.
Dims = tuple[int, ...]

LARGEST_MATRIX = 2**26  # numbers


def all_dims(x: Tensor) -> Dims:
    return tuple(range(-x.dim(), 0))


def shared_dims(groupings: Sequence[Dims], x: Tensor) -> Dims:
    """Blocks that none of the groupings cuts through. A grouping () is entry by entry."""
    distinct = {dims for dims in groupings if dims}
    return all_dims(x) if len(distinct) > 1 else next(iter(distinct), ())


def block_sum(x: Tensor, dims: Dims) -> Tensor:
    return x.sum(dims, keepdim=True) if dims else x


def to_blocks(x: Tensor, dims: Dims) -> Tensor:
    """Move a block's entries into one last dimension."""
    return x.movedim(dims, tuple(range(-len(dims), 0))).flatten(-len(dims))


def from_blocks(blocks: Tensor, dims: Dims, shape: Sequence[int]) -> Tensor:
    unflattened = blocks.unflatten(-1, [shape[dim] for dim in dims])
    return unflattened.movedim(tuple(range(-len(dims), 0)), dims)


def require_room(rows: int, columns: int) -> None:
    if rows * columns > LARGEST_MATRIX:
        raise ValueError(
            f"These sets need a dense {rows} by {columns} matrix, past the limit of "
            f"{LARGEST_MATRIX} numbers. Split the tensor, or use an Inequality or Equality."
        )


class Rows(NamedTuple):
    """A block-diagonal matrix: `matrix[i]` holds row i of every block, in the tensor's shape."""

    matrix: Tensor
    dims: Dims

    def times(self, v: Tensor) -> Tensor:
        """Shaped (batch..., blocks..., rows)."""
        return (to_blocks(v, self.dims).unsqueeze(-2) @ self.blocks.mT).squeeze(-2)

    def transposed_times(self, y: Tensor) -> Tensor:
        product = (y.unsqueeze(-2) @ self.blocks).squeeze(-2)
        return from_blocks(product, self.dims, self.matrix.shape)

    @property
    def blocks(self) -> Tensor:
        """Shaped (blocks..., rows, entries)."""
        return to_blocks(self.matrix, self.dims).movedim(0, -2)

    def with_blocks(self, blocks: Tensor) -> Rows:
        return Rows(from_blocks(blocks.movedim(-2, 0), self.dims, self.matrix.shape), self.dims)

    def regrouped(self, dims: Dims) -> Rows:
        """The same matrix with the blocks `dims`: its own, or the whole tensor."""
        if dims == self.dims:
            return self
        outer = self.blocks.shape[:-2]
        count = math.prod(outer)
        require_room(count, self.matrix.numel())
        units = torch.eye(count * len(self.matrix)).to(self.matrix)
        return Rows(self.transposed_times(units.reshape(-1, *outer, len(self.matrix))), dims)


def unit_rows(like: Tensor, dims: Dims) -> Tensor:
    """The identity of each block, as the matrix of `Rows`."""
    *outer, size = to_blocks(like, dims).shape
    require_room(size, like.numel())
    units = torch.eye(size).to(like).reshape(size, *[1] * len(outer), size)
    return from_blocks(units.expand(size, *outer, size), dims, like.shape)


class Spectral(NamedTuple):
    """A Hessian H with a known eigenbasis: `function(f)` is the product with f(H)."""

    function: Callable[[Callable[[Tensor], Tensor]], Callable[[Tensor], Tensor]]
    dims: Dims


class Curvature(NamedTuple):
    """diag(diagonal) + rowsᵀ rows + spectral."""

    diagonal: Tensor | None = None
    rows: Rows | None = None
    spectral: Spectral | None = None

    def times(self, v: Tensor) -> Tensor:
        product = torch.zeros_like(v) if self.diagonal is None else self.diagonal * v
        if self.rows is not None:
            product = product + self.rows.transposed_times(self.rows.times(v))
        if self.spectral is not None:
            product = product + self.spectral.function(lambda values: values)(v)
        return product
