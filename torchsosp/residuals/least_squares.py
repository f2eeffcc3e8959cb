"""Damped least squares, through the Gram matrix of the Jacobian's shorter side."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchsosp.linalg import Matvec
from torchsosp.residuals.jacobian import Jacobian, symmetric_product

_EVIDENCE_ROWS = 512


class LeastSquares:
    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self._wide = jacobian, len(jacobian) <= jacobian.size

    def solver(self, damping: float, active: Tensor | None = None) -> Matvec | None:
        """y ↦ argmin |J d - y|² + damping |d|² on the active rows. None if rounding prevents it."""
        jacobian, rows = self.jacobian, slice(None) if active is None else active
        if active is None:
            gram = self._gram.clone()
        elif self._wide:
            gram = self._gram[active][:, active]
        else:
            gram = symmetric_product(jacobian.matrix[active].T)
        gram.diagonal().add_(damping)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed:
            return None

        def inverse(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

        def solve(target: Tensor) -> Tensor:
            weights = torch.zeros_like(target)
            weights[rows] = inverse(target[rows]) if self._wide else target[rows]
            pulled = jacobian.transposed_times(weights)
            return pulled if self._wide else inverse(pulled)

        return solve

    @cached_property
    def _gram(self) -> Tensor:
        return self.jacobian.gram() if self._wide else symmetric_product(self.jacobian.matrix.T)


def likeliest_damping(jacobian: Jacobian, residuals: Tensor) -> float:
    """The ratio of noise to signal with the highest marginal likelihood.

    The residuals are taken to be J d + noise, with independent normal entries in d and the noise.
    They may be those of only the first rows.
    """
    residuals = residuals[:_EVIDENCE_ROWS].cpu().double()
    values, vectors = torch.linalg.eigh(jacobian.first_rows(len(residuals)).gram().cpu().double())
    candidates = torch.logspace(-16, 2, 37, dtype=torch.float64, device="cpu")
    squares, variances = (residuals @ vectors).square(), values.relu() + candidates[:, None]
    surprises = len(values) * (squares / variances).sum(1).log() + variances.log().sum(1)
    return float(candidates[surprises.argmin()])
