"""A rectangular matrix, stored or given by its products, and least squares with its rows."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm


class Face(NamedTuple):
    """The derivative of a projection onto a cone.

    For a polyhedral cone it is the mask `rows`. Otherwise it is the square of `root`, and `rows`
    only tells faces apart.
    """

    rows: Tensor
    root: Matvec | None = None

    def derivative(self, change: Tensor) -> Tensor:
        return self.rows * change if self.root is None else self.root(self.root(change))


class LinearMap(ABC):
    """A matrix A whose rows have about unit length, or are zero. They may be dependent.

    Attributes:
        epsilon: the relative rounding error of its entries or products.
        max_stiffness: the largest s for which that error is harmless in I + s A'A.
    """

    epsilon: float
    max_stiffness: float

    @property
    def exhausted(self) -> bool:
        """Whether an iterative solve has run out of products."""
        return False

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """A vector."""

    @abstractmethod
    def transposed(self, vector: Tensor) -> Tensor:
        """A' vector."""

    @abstractmethod
    def solve_stiff(self, face: Face, stiffness: float, rhs: Tensor, target: float) -> Tensor:
        """(I + stiffness B'B)^-1 rhs to a residual of `target`; B is A on the `face`."""

    @abstractmethod
    def null_projector(self, rows: Tensor) -> Matvec:
        """The orthogonal projection onto the null space of these rows (a mask)."""


class DenseMap(LinearMap):
    """A stored matrix. Its solves are direct, and `matrix` may be more precise than `epsilon`."""

    def __init__(self, matrix: Tensor, epsilon: float) -> None:
        self.epsilon = epsilon
        self.max_stiffness = max(10.0, min(1e-2 / torch.finfo(matrix.dtype).eps, epsilon**-1.3))
        self._matrix = matrix
        self._factored: tuple[Tensor, Tensor, Tensor] | None = None

    def apply(self, vector: Tensor) -> Tensor:
        return self._matrix @ vector

    def transposed(self, vector: Tensor) -> Tensor:
        return vector @ self._matrix

    def solve_stiff(self, face: Face, stiffness: float, rhs: Tensor, target: float) -> Tensor:
        if face.root is None:
            values, vectors = self._factor(face.rows)
        else:
            _, values, vectors = torch.linalg.svd(face.root(self._matrix.T).T, full_matrices=False)
        weights = stiffness * values.square()
        return rhs - (weights / (1 + weights) * (vectors @ rhs)) @ vectors

    def null_projector(self, rows: Tensor) -> Matvec:
        values, vectors = self._factor(rows)
        # Singular values near the rounding error are dependence, and do not restrict anything.
        span = vectors[values > self.epsilon ** (2 / 3) * values[:1]]
        return lambda vector: vector - ((vector.to(span) @ span.T) @ span).to(vector)

    def _factor(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if self._factored is None or not torch.equal(rows, self._factored[0]):
            vectors, values, _ = torch.linalg.svd(self._matrix[rows].T, full_matrices=False)
            self._factored = (rows, values, vectors.T)
        return self._factored[1:]


class ProductMap(LinearMap):
    """A matrix known by its products. Its solves are iterative and hold a few vectors.

    Args:
        apply: the product with A.
        transposed: the product with A'.
        epsilon: the products' relative rounding error.
        max_iterations: how many pairs of products all its solves may use together.
    """

    def __init__(
        self, apply: Matvec, transposed: Matvec, epsilon: float, max_iterations: int
    ) -> None:
        self.epsilon = epsilon
        self.max_stiffness = max(10.0, epsilon**-0.75)
        self._apply, self._transposed = apply, transposed
        self._remaining = max_iterations

    @property
    def exhausted(self) -> bool:
        return self._remaining < 0

    def apply(self, vector: Tensor) -> Tensor:
        return self._apply(vector)

    def transposed(self, vector: Tensor) -> Tensor:
        return self._transposed(vector)

    def solve_stiff(self, face: Face, stiffness: float, rhs: Tensor, target: float) -> Tensor:
        """Conjugate gradients, on a right-hand side of unit length so that nothing overflows."""
        length = norm(rhs) or 1.0
        solution, squared = torch.zeros_like(rhs), 1.0
        residual = direction = rhs / length
        while math.sqrt(squared) * length > target and self._spend():
            product = direction + stiffness * self.transposed(
                face.derivative(self.apply(direction))
            )
            curvature = float(direction @ product)
            if curvature <= 0:
                break
            solution.add_(direction, alpha=squared / curvature)
            residual = torch.sub(residual, product, alpha=squared / curvature)
            previous, squared = squared, float(residual @ residual)
            direction = torch.add(residual, direction, alpha=squared / previous)
        return length * solution

    def null_projector(self, rows: Tensor) -> Matvec:
        return lambda vector: self._project(rows, vector) if bool(rows.any()) else vector

    def _project(self, rows: Tensor, vector: Tensor) -> Tensor:
        """Conjugate gradients for min |vector - B'y|.

        Only combinations of rows are subtracted, so stopping early leaves some of the row space
        in the result, but never takes any of the null space out.
        """
        best = vector
        leak = direction = rows * self.apply(vector)
        least = size = norm(leak)
        rounding, stretch, setbacks = self.epsilon * norm(vector), 1.0, 0
        while size > 4 * stretch * rounding and setbacks < 3 and self._spend():
            pulled = self.transposed(direction)
            length = norm(pulled)
            if length == 0:
                break
            stretch = max(stretch, length / norm(direction))
            vector = torch.sub(vector, pulled, alpha=(size / length) ** 2)
            leak = rows * self.apply(vector)
            previous, size = size, norm(leak)
            direction = torch.add(leak, direction, alpha=(size / previous) ** 2)
            if size < least:
                best, least, setbacks = vector, size, 0
            elif least <= 64 * stretch * rounding:
                # With dependent rows the iteration diverges once the leak is only rounding.
                setbacks += 1
        return best

    def _spend(self) -> bool:
        self._remaining -= 1
        return self._remaining >= 0
