"""A growing orthonormal basis."""

import math

import torch
from torch import Tensor

from torchsosp.linalg import Array


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where the squares of the entries overflow or underflow."""
    length = float(torch.linalg.vector_norm(vector))
    if 1e-15 < length < math.inf:
        return length
    peak = largest(vector)
    if not 0 < peak < math.inf:
        return peak
    return peak * float(torch.linalg.vector_norm(vector / peak))


def largest(vector: Tensor) -> float:
    """The largest magnitude of an entry, and 0 if there are none."""
    return float(vector.abs().max()) if vector.numel() else 0.0


def length_scale(point: Tensor) -> float:
    """The size of a typical move, for want of anything better."""
    return max(1.0, largest(point))


def split(rows: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """The vector's coordinates in these orthonormal rows, and its orthogonal remainder."""
    coordinates = rows @ vector
    remainder = torch.addmv(vector, rows.T, coordinates, alpha=-1)
    # After cancellation one pass leaves mostly rounding error; a second removes it.
    correction = rows @ remainder
    return coordinates + correction, remainder.addmv_(rows.T, correction, alpha=-1)


class Basis:
    """Orthonormal rows in one buffer, which doubles when `capacity` is exceeded."""

    def __init__(self, like: Tensor, capacity: int = 16) -> None:
        self._buffer = like.new_empty(max(1, min(capacity, like.numel())), like.numel())
        self.rows = self._buffer[:0]
        self.size = 0

    def append(self, unit: Tensor) -> None:
        """Add a unit vector that is orthogonal to the rows."""
        if self.size == len(self._buffer):
            self._buffer = self._buffer.new_empty(2 * self.size, unit.numel())
            self._buffer[: self.size] = self.rows
        self._buffer[self.size] = unit
        self.size += 1
        self.rows = self._buffer[: self.size]

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return split(self.rows, vector)

    def combine(self, coordinates: Array) -> Tensor:
        """Combinations of the leading rows: one for a vector, one for each row of a matrix."""
        weights = torch.from_numpy(coordinates.copy()).to(self.rows)
        return weights @ self.rows[: coordinates.shape[-1]]
