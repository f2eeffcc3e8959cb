"""A sparse matrix from its products alone: find the pattern, then colour the columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchsosp.linalg import Array

ArrayProduct = Callable[[Array], Array]

_FIRST_BLOCKS, _SPLIT = 32, 4
_LONG_ROW = 24  # entries: a few longer rows are cheaper to take one by one
_MOST_LONG_ROWS, _MOST_COLOURS, _MOST_OPERATIONS = 32, 100, 5e10


class Products(NamedTuple):
    shape: tuple[int, int]
    apply: ArrayProduct
    transposed: ArrayProduct


class Pattern:
    """Where a matrix may be nonzero. Columns that share no row are found by one product."""

    def __init__(self, entries: sparse.coo_array, long_rows: np.ndarray) -> None:
        self._entries, self._long_rows = entries, long_rows
        self._colours = _coloured(entries)

    @staticmethod
    def found(matrix: Products, earlier: Pattern | None = None) -> Pattern | None:
        """None if the matrix is not sparse. The result includes `earlier`.

        Blocks of columns are probed with random weights, and split until they are single columns.
        Colouring each level's blocks keeps the number of products logarithmic.
        """
        (height, count), random = matrix.shape, np.random.default_rng(0)
        earlier = earlier if earlier and earlier._entries.shape == matrix.shape else None
        units = (np.arange(count) == at for at in random.integers(count, size=3))
        if sorted(np.count_nonzero(matrix.apply(1.0 * unit)) for unit in units)[1] > _MOST_COLOURS:
            return None
        width = 1
        while width * _FIRST_BLOCKS < count:
            width *= _SPLIT
        colours, weights = np.arange(-(-count // width)), 1 + random.random(count)
        rows, blocks = (axis.ravel() for axis in np.indices((height, len(colours))))
        long_rows = np.zeros(height, bool) if earlier is None else earlier._long_rows
        while colours.max() < _SPLIT * _MOST_COLOURS:
            hits = _by_colour(matrix, colours[np.arange(count) // width], weights) != 0
            kept = hits[colours[blocks], rows]
            longer = long_rows | (np.bincount(rows[kept], minlength=height) > _LONG_ROW)
            long_rows = longer if longer.sum() <= _MOST_LONG_ROWS else long_rows
            kept &= ~long_rows[rows]
            rows, blocks = rows[kept], blocks[kept]
            if np.bincount(rows, minlength=1).max() > _MOST_COLOURS:
                break
            entries = sparse.coo_array((np.ones(len(rows)), (rows, blocks)), (height, len(colours)))
            if width == 1:
                if earlier is not None:
                    entries = entries + earlier._entries.multiply(~long_rows[:, None])
                    entries.eliminate_zeros()
                return Pattern(entries.tocoo(), long_rows) if _factors_cheaply(entries) else None
            width //= _SPLIT
            parts = np.arange(-(-count // width))
            colours = _SPLIT * _coloured(entries)[parts // _SPLIT] + parts % _SPLIT
            blocks = (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
            rows, blocks = rows.repeat(_SPLIT)[blocks < len(parts)], blocks[blocks < len(parts)]
        return None

    def filled(self, matrix: Products, epsilon: float) -> sparse.csr_array | None:
        """None if one more product shows that the matrix has entries outside the pattern."""
        (height, count), entries = matrix.shape, self._entries
        if matrix.shape != entries.shape:
            return None
        compressed = _by_colour(matrix, self._colours, np.ones(count))
        parts = [(compressed[self._colours[entries.col], entries.row], entries.row, entries.col)]
        for row in np.flatnonzero(self._long_rows):
            values = matrix.transposed(1.0 * (np.arange(height) == row))
            parts.append((values, np.full(count, row), np.arange(count)))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        result = sparse.csr_array((values, (rows, columns)), matrix.shape)
        result.eliminate_zeros()  # so nothing depends on which patterns were seen before
        probe = 1 + np.random.default_rng(1).random(count)
        error = np.linalg.norm(result @ probe - matrix.apply(probe))
        return result if error <= epsilon**0.75 * np.linalg.norm(abs(result) @ probe) else None


def _factors_cheaply(entries: sparse.sparray) -> bool:
    """By the bandwidth, as entries at random places would fill a factorization."""
    short = entries.multiply(entries.astype(bool).sum(0) <= _MOST_COLOURS)
    graph = sparse.bmat([[None, short], [short.T, None]], "csr")
    graph.eliminate_zeros()
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    lower = sparse.tril(graph[order][:, order]).tocoo()
    widths = np.zeros(len(order))
    np.maximum.at(widths, lower.row, lower.row - lower.col)
    return bool(widths @ widths <= _MOST_OPERATIONS)


def _by_colour(matrix: Products, colours: np.ndarray, weights: Array) -> Array:
    return np.stack([matrix.apply(weights * (colours == one)) for one in range(colours.max() + 1)])


def _coloured(entries: sparse.coo_array) -> np.ndarray:
    """Greedily, so that the columns of one colour share no row."""
    by_column = entries.tocsc()
    starts, rows = by_column.indptr.tolist(), by_column.indices.tolist()
    used, colours = [0] * entries.shape[0], []  # each row's colours, as bits
    for start, stop in zip(starts, starts[1:], strict=False):
        taken = 0
        for row in rows[start:stop]:
            taken |= used[row]
        free = ~taken & (taken + 1)
        for row in rows[start:stop]:
            used[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)
