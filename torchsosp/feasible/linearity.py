"""Constraints that are linear in y: how they are recognized, and the subspace of equalities."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.feasible.batched import Precision, gram, largest, length, noise, take, times
from torchsosp.feasible.parts import Part, pullback


class Affine(Part):
    """matrix y + offset. Without rows it stands for constraints that are absent."""

    def __init__(self, matrix: Tensor, offset: Tensor) -> None:
        self.matrix, self.offset, self.rows = matrix, offset, matrix.shape[1]

    @staticmethod
    def empty(y: Tensor) -> Affine:
        return Affine(y.new_zeros(1, 0, y.shape[1]), y.new_zeros(1, 0))

    def __call__(self, y: Tensor) -> Tensor:
        return times(self.matrix, y) + self.offset

    def select(self, index: Tensor) -> Affine:
        return Affine(take(self.matrix, index), take(self.offset, index))

    def sizes(self, y: Tensor) -> Tensor:
        """Of the terms of each row, to which its rounding is in proportion."""
        return times(self.matrix.abs(), y.abs() + 1) + self.offset.abs()

    def gives(self, values: Tensor, y: Tensor, precision: Precision) -> bool:
        return bool(((self(y) - values).abs() <= 2 * precision.rounding * self.sizes(y)).all())

    def matches(self, part: Part, y: Tensor, precision: Precision) -> bool:
        """Whether `part` has these values and slopes at y."""
        if not self.rows:
            return True
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            values = part(y)
        weights = ((1 + noise(values)) / row_norms(self.matrix)).expand_as(values)
        (gradient,) = pullback(values, [y], weights)
        error = (gradient - times(self.matrix.mT, weights)).abs()
        allowed = precision.feasibility * largest(times(self.matrix.abs().mT, weights))
        return self.gives(values, y, precision) and bool((error <= allowed).all())


def row_norms(matrix: Tensor) -> Tensor:
    """1 for a row of zeros."""
    norms = torch.linalg.vector_norm(matrix, dim=2)
    return norms.where(norms > 0, 1.0)


def as_affine(part: Part, y: Tensor, precision: Precision) -> Part:
    """An `Affine` that agrees with the part at 0, at y and far off, or else the part itself.

    That is a guess, as a function may bend anywhere. `matches` must confirm it at the answer.
    """
    if not part.rows:
        return Affine.empty(y)
    far = (4 * noise(y) - 2) * (y.abs() + 1)
    offset, halfway, at_far = part(torch.zeros_like(y)), part(far / 2), part(far)
    bend, size = (offset + at_far - 2 * halfway).abs(), offset.abs() + at_far.abs()
    if not bool((bend <= 0.01 * (size + size.mean(0))).all()):
        return part
    with torch.enable_grad():
        y = y.detach().requires_grad_()
        values = part(y)
    identity = torch.eye(part.rows, dtype=y.dtype, device=y.device)
    # If the samples share their matrix, each can find another row of it in the same pass.
    for at_once in dict.fromkeys([len(y), 1]):
        found = []
        for seeds in identity.split(at_once):
            turns = torch.arange(len(y), device=y.device) % len(seeds)
            (rows,) = pullback(values, [y], seeds[turns])
            found.append(rows[:, None] if at_once == 1 else rows[None, : len(seeds)])
        model = Affine(torch.cat(found, 1), offset)
        if model.gives(values, y, precision) and model.gives(at_far, far, precision):
            return model
    return part


class Subspace(NamedTuple):
    """The points y = origin + basis u, which solve linear equalities as well as any can."""

    origin: Tensor
    basis: Tensor  # orthonormal columns, padded with zeros where the samples' ranks differ
    inverse: Tensor  # a pseudoinverse of the equalities' matrix

    @staticmethod
    def of(equalities: Affine, precision: Precision) -> Subspace:
        matrix, (rows, size) = equalities.matrix, equalities.matrix.shape[1:]
        if not rows:
            identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
            return Subspace(matrix.new_zeros(1, size), identity[None], matrix.mT)
        norms = row_norms(matrix)
        left, values, right = torch.linalg.svd(matrix / norms[..., None], full_matrices=rows < size)
        kept = values > precision.rounding * length(values)
        scaled = left.mT / norms[:, None] * values.reciprocal().where(kept, 0.0)[..., None]
        inverse, rank = right[:, : values.shape[1]].mT @ scaled, kept.sum(1, keepdim=True)
        free = torch.arange(size, device=matrix.device) >= rank
        basis = (right.mT * free[:, None])[..., min(int(rank.min()), size - 1) :]
        origin = -times(inverse, equalities.offset)
        return Subspace(origin - times(inverse, equalities(origin)), basis.contiguous(), inverse)

    @property
    def eliminates(self) -> bool:
        """If not, the basis is the identity."""
        return bool(self.inverse.numel())

    def point(self, u: Tensor) -> Tensor:
        return self.origin + times(self.basis, u) if self.eliminates else u

    def coordinates(self, vectors: Tensor) -> Tensor:
        return times(self.basis.mT, vectors) if self.eliminates else vectors

    def sizes(self, sizes: Tensor) -> Tensor:
        """Of the terms in the coordinates of a vector whose entries have these sizes."""
        return times(self.basis.abs().mT, sizes) if self.eliminates else sizes

    def restricted(self, matrix: Tensor) -> Tensor:
        """matrix × basis."""
        if not self.eliminates:
            return matrix
        return matrix @ (self.basis[0] if len(self.basis) == 1 else self.basis)

    def restricted_diagonal(self, diagonal: Tensor) -> Tensor:
        """basisᵀ diag(diagonal) basis."""
        return gram(self.basis, diagonal) if self.eliminates else diagonal.diag_embed()
