"""The eigenbasis of one side of a weight matrix's gradient covariance, for the matrix's rows.

A square basis Q gives the coordinates Q G. One with fewer rows holds only the leading eigenvectors,
and the coordinates are Q G above (I - QᵀQ) G. Either way the rotation R has RᵀR = I.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor


def sides(shape: torch.Size) -> tuple[int, int]:
    """Of a tensor as a matrix, with its first dimension as the rows."""
    return math.prod(shape[:1]), math.prod(shape[1:])


def matrix_count(shapes: Iterable[torch.Size]) -> int:
    return sum(min(sides(shape)) > 1 for shape in shapes)


def first_basis(length: int, rank: int, like: Tensor) -> Tensor:
    if rank == length:
        return torch.eye(length, dtype=like.dtype, device=like.device)
    # Cosines are an orthogonal start that favours no coordinate and needs no random numbers.
    angles = (torch.arange(length).to(like) + 0.5) * (math.pi / length)
    waves = torch.outer(torch.arange(rank).to(like), angles).cos_()
    return waves / waves.norm(dim=1, keepdim=True)


def coordinate_count(basis: Tensor) -> int:
    rank, length = basis.shape
    return length if rank == length else rank + length


def rotate(basis: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
    rank, length = basis.shape
    if rank == length:
        return torch.mm(basis, matrix, out=out)
    out = matrix.new_empty(rank + length, matrix.shape[1]) if out is None else out
    leading, rest = out.split_with_sizes([rank, length])
    torch.mm(basis, matrix, out=leading)
    torch.addmm(matrix, basis.T, leading, alpha=-1, out=rest)
    return out


def unrotate(basis: Tensor, coordinates: Tensor, out: Tensor | None = None) -> Tensor:
    rank, length = basis.shape
    if rank == length:
        return torch.mm(basis.T, coordinates, out=out)
    leading, rest = coordinates.split_with_sizes([rank, length])
    return torch.addmm(rest, basis.T, leading.addmm(basis, rest, alpha=-1), out=out)


def observe(basis: Tensor, covariance: Tensor, gradient: Tensor, gain: float) -> None:
    """Average G Gᵀ into `covariance`, or Q G Gᵀ if the basis is not square."""
    left = gradient if len(basis) == len(gradient) else basis @ gradient
    covariance.addmm_(left, gradient.T, beta=1 - gain, alpha=gain)


def realigned(basis: Tensor, covariance: Tensor) -> Tensor:
    """One step of orthogonal iteration. Unlike `eigh` it cannot fail, and waits for no device."""
    image = basis @ covariance if basis.shape[0] == basis.shape[1] else covariance
    values = (image * basis).sum(1)
    limits = torch.finfo(basis.dtype)
    # The shift keeps the old vectors where the covariance is only rounding error.
    shifted = (image / values.max().clamp_min(limits.tiny)).add_(basis, alpha=limits.eps**0.5)
    ordered = shifted[values.argsort(descending=True, stable=True)]
    return torch.linalg.qr(ordered.T).Q.T.contiguous()


def carried(old: Tensor, new: Tensor, second_moment: Tensor) -> Tensor:
    """The second moment in the `new` basis, if the coordinates in the `old` one are independent."""
    overlap = new @ old.T
    if old.shape[0] == old.shape[1]:
        return overlap.square_() @ second_moment
    leading, rest = second_moment.split_with_sizes(list(old.shape))
    fresh = new.addmm(overlap, old, alpha=-1).square_()
    return torch.cat([overlap.square() @ leading + fresh @ rest, rest])
