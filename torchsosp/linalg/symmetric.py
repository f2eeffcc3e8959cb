"""Batches of symmetric matrices, in the last two dimensions."""

import torch
from torch import Tensor


def symmetrized(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Apple's MPS has none, so there the CPU computes it."""
    values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.device.type == "mps" else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def rebuilt(values: Tensor, vectors: Tensor) -> Tensor:
    """The matrices with these eigenvalues and eigenvectors."""
    return symmetrized(vectors * values.unsqueeze(-2) @ vectors.mT)


def is_definite(matrix: Tensor, margin: float) -> Tensor:
    """Which matrices stay positive definite under relative errors of `margin` in their entries."""
    gap = margin * matrix.shape[-1] ** 0.5 * matrix.abs().amax((-2, -1), keepdim=True)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    failed: Tensor = torch.linalg.cholesky_ex(symmetrized(matrix) - gap * identity).info
    return failed == 0
