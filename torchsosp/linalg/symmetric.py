"""Batches of symmetric matrices, in the last two dimensions."""

from torch import Tensor


def symmetrized(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


def rebuilt(values: Tensor, vectors: Tensor) -> Tensor:
    """The matrices with these eigenvalues and eigenvectors."""
    return symmetrized(vectors * values.unsqueeze(-2) @ vectors.mT)
