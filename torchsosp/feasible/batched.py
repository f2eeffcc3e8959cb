"""Tensors with samples first. One that all samples share has a first dimension of 1."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

Batched = TypeVar("Batched")


class Precision(NamedTuple):
    """Relative tolerances, from the functions' own rounding and that of the linear algebra."""

    dtype: torch.dtype  # of the linear algebra
    rounding: float  # of a function's value, relative to the size of its terms
    feasibility: float  # the most that rounding may excuse
    optimality: float  # likewise
    regularization: float  # bounds a constraint's stiffness, so that Cholesky's method copes

    @staticmethod
    def of(epsilon: float, device: torch.device) -> Precision:
        dtype = torch.float32 if device.type == "mps" else torch.float64
        regularization = (epsilon * torch.finfo(dtype).eps) ** 0.3
        rounding, feasibility = max(2 * epsilon, 1e-14), max(16 * epsilon, 1e-11)
        return Precision(dtype, rounding, feasibility, epsilon**0.5, regularization)


def take(value: Batched, index: Tensor) -> Batched:
    """These samples, at least one, of a tensor or of each tensor in a named tuple."""
    found: Any = value
    if isinstance(value, Tensor) and value.shape[0] > 1:
        found = value.index_select(0, index)
    elif isinstance(value, tuple):
        found = type(value)(*(take(field, index) for field in value))
    return cast(Batched, found)


def put(whole: Any, index: Tensor, part: Any) -> Any:
    """A tensor or a named tuple of tensors, with these samples replaced."""
    if isinstance(whole, Tensor):
        return whole.index_copy(0, index, part)
    return type(whole)(*(put(old, index, new) for old, new in zip(whole, part, strict=True)))


def which(mask: Tensor) -> Tensor:
    return mask.flatten().nonzero()[:, 0]


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    if matrix.shape[0] == 1:
        return linear(vectors, matrix[0])
    return (vectors[:, None] @ matrix.mT)[:, 0]


def gram(matrix: Tensor, weights: Tensor) -> Tensor:
    """matrixᵀ diag(weights) matrix. For a shared matrix, one product serves a large batch."""
    size = matrix.shape[2]
    if len(matrix) == 1 and size <= len(weights):
        outer = matrix[0, :, :, None] * matrix[0, :, None, :]
        return (weights @ outer.flatten(1)).view(-1, size, size)
    return matrix.mT * weights[:, None] @ matrix


def largest(rows: Tensor) -> Tensor:
    """Each sample's largest entry as a column, and at least 0, also if there is none."""
    return (rows if rows.shape[1] else pad(rows, (0, 1))).amax(1, keepdim=True).clamp_min(0)


def total(rows: Tensor) -> Tensor:
    return rows.sum(1, keepdim=True)


def length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)


def noise(like: Tensor, rows: int = 1) -> Tensor:
    """Rows of numbers between 0 and 1. They leave the user's random state alone."""
    generator, shape = torch.Generator().manual_seed(0), (rows, like.shape[1])
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)
