"""Systems [H Aᵀ; A −δI], factored by SciPy. Their cost does not depend on the conditioning."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU, splu

from torchsosp.linalg import Array

DEPENDENCE = 1e-13  # the δ that allows dependent rows, and changes little else
_DENSE_SHARE = 0.1
_PIVOT = 1e-9  # keeps a factorization without pivoting stable enough to count signs


class SaddlePoint:
    """H is symmetric, and the rows of A have about unit length. δ > 0 allows dependent rows.

    δ is a number, or has one entry for each row.
    """

    def __init__(
        self, hessian: sparse.sparray, jacobian: sparse.sparray, delta: Array | float
    ) -> None:
        self._rows, self._columns = jacobian.shape
        corner = sparse.diags(-delta * np.ones(self._rows))
        self._matrix = sparse.bmat([[hessian, jacobian.T], [jacobian, corner]], "csc")
        self._vanishing = -corner.diagonal() <= DEPENDENCE if self._rows else np.zeros(0)
        self._dense = self._matrix.nnz > _DENSE_SHARE * self._matrix.shape[0] ** 2

    def is_convex(self) -> bool:
        """Whether H is positive definite along the null space of A, by Sylvester's law."""
        if self._dense:
            factor, pivots, singular = self._symmetric_factors
            negative = np.sum(factor.diagonal()[pivots > 0] < 0) + np.sum(pivots < 0) // 2
            return not singular and negative == self._rows
        signs = np.concatenate([np.ones(self._columns), -1.0 * self._vanishing])
        shifted = (self._matrix + sparse.diags(_PIVOT * signs)).tocsc()
        try:
            factors = splu(shifted, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool(np.sum(factors.U.diagonal() < 0) == self._rows)

    def solve(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        """Both parts of the solution. Raises `FloatingPointError` if the matrix is singular."""
        rhs = np.concatenate([upper, lower])
        solution = self._solved(rhs)
        solution += self._solved(rhs - self._matrix @ solution)
        if not np.isfinite(solution).all():
            raise FloatingPointError("The saddle-point system is singular.")
        return solution[: self._columns], solution[self._columns :]

    def _solved(self, rhs: Array) -> Array:
        if self._dense:
            return np.asarray(linalg.lapack.dsytrs(*self._symmetric_factors[:2], rhs, lower=1)[0])
        return np.asarray(self._factors.solve(self._row_scales * rhs))

    @cached_property
    def _symmetric_factors(self) -> tuple[Array, Array, int]:
        work = 64 * self._matrix.shape[0]
        factor, pivots, singular = linalg.lapack.dsytrf(self._matrix.toarray(), lower=1, lwork=work)
        return factor, pivots, singular

    @cached_property
    def _row_scales(self) -> Array:
        """A long row that became a pivot would fill all the others, so it is made to look small."""
        lengths = np.diff(self._matrix.indptr)
        return np.where(lengths > 10 * lengths.mean(), 2.0**-30, 1.0)

    @cached_property
    def _factors(self) -> SuperLU:
        try:
            return splu(
                (sparse.diags(self._row_scales) @ self._matrix).tocsc(),
                diag_pivot_thresh=0.01,
                options={"Equil": False},
            )
        except RuntimeError as error:
            raise FloatingPointError("The saddle-point system is singular.") from error
