"""Damped least squares, through the Gram matrix of the Jacobian's shorter side."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchsosp.linalg import Matvec

_EVIDENCE_ROWS = 512
_BLOCK = 192  # rows: enough for a product to run at full speed


class LeastSquares:
    def __init__(self, jacobian: Tensor) -> None:
        self.jacobian = jacobian

    def solver(self, damping: float, active: Tensor | None = None) -> Matvec | None:
        """y ↦ argmin |J d - y|² + damping |d|² on the active rows. None if rounding prevents it."""
        jacobian, rows = self.jacobian, slice(None) if active is None else active
        wide = jacobian.shape[0] <= jacobian.shape[1]
        if active is None:
            gram = self._gram.clone()
        else:
            jacobian = jacobian[active]
            gram = self._gram[active][:, active] if wide else jacobian.T @ jacobian
        gram.diagonal().add_(damping)
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed:
            return None

        def inverse(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

        if wide:
            return lambda target: inverse(target[rows]) @ jacobian
        return lambda target: inverse(target[rows] @ jacobian)

    @cached_property
    def _gram(self) -> Tensor:
        jacobian = self.jacobian
        return _outer(jacobian if jacobian.shape[0] <= jacobian.shape[1] else jacobian.T)


def _outer(rows: Tensor) -> Tensor:
    """rows rowsᵀ. It is symmetric, so only the blocks of one triangle are computed."""
    gram = rows.new_empty(len(rows), len(rows))
    for start in range(0, len(rows), _BLOCK):
        end = start + _BLOCK
        gram[start:end, :end] = rows[start:end] @ rows[:end].T
        gram[:start, start:end] = gram[start:end, :start].T
    return gram


def likeliest_damping(jacobian: Tensor, residuals: Tensor) -> float:
    """The ratio of noise to signal with the highest marginal likelihood.

    The residuals are taken to be J d + noise, with independent normal entries in d and the noise.
    """
    jacobian, residuals = (x[:_EVIDENCE_ROWS].cpu().double() for x in (jacobian, residuals))
    values, vectors = torch.linalg.eigh(_outer(jacobian))
    candidates = torch.logspace(-16, 2, 37, dtype=torch.float64, device="cpu")
    squares, variances = (residuals @ vectors).square(), values.relu() + candidates[:, None]
    surprises = len(values) * (squares / variances).sum(1).log() + variances.log().sum(1)
    return float(candidates[surprises.argmin()])
