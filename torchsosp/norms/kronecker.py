"""Adam's norm in the eigenbases of each weight matrix's row and column gradient covariances."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.norms.diagonal import DiagonalNorm

_FULL_SIDE = 256
_RANK = 12
_GAIN = 0.1
_EVERY = 2


class _FullAxis(Stateful):
    """A short side of a matrix, treated as its rows: every eigenvector of their covariance."""

    _saved = declare("width basis covariance")

    def __init__(self, length: int, like: Tensor) -> None:
        self.width = length  # how many coordinates this side has
        self.basis = torch.eye(length, dtype=like.dtype, device=like.device)
        self.covariance = torch.zeros_like(self.basis)

    def rotate(self, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mm(self.basis, matrix, out=out)

    def unrotate(self, coordinates: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mm(self.basis.T, coordinates, out=out)

    def observe(self, gradient: Tensor, gain: float) -> None:
        self.covariance = self.covariance.addmm(gradient, gradient.T, beta=1 - gain, alpha=gain)

    def realign(self, second_moment: Tensor) -> Tensor:
        """Choose a new basis, and return the second moment as it would be there."""
        largest = float(self.covariance.diagonal().max())
        if largest < torch.finfo(self.basis.dtype).tiny:
            return second_moment
        # Single-precision eigensolvers can fail on the many zero rows that dead units leave.
        _, columns = torch.linalg.eigh(self.covariance.cpu().double() / largest)
        old, self.basis = self.basis, columns.T.to(self.basis).contiguous()
        return (self.basis @ old.T).square_() @ second_moment


class _LowRankAxis(Stateful):
    """A long side: the leading eigenvectors Q, then what they leave, so R = [Q; I - Q'Q]."""

    _saved = declare("width basis sketch")

    def __init__(self, length: int, rank: int, like: Tensor) -> None:
        self.width = rank + length
        self._parts = [rank, length]
        # Cosines are an orthogonal start that favours no coordinate and needs no random numbers.
        angles = (torch.arange(length).to(like) + 0.5) * (math.pi / length)
        waves = torch.outer(angles, torch.arange(rank).to(like)).cos_()
        self.basis = torch.linalg.qr(waves).Q.T.contiguous()
        self.sketch = torch.zeros_like(self.basis)  # basis @ covariance

    def rotate(self, matrix: Tensor, out: Tensor | None = None) -> Tensor:
        out = matrix.new_empty(self.width, matrix.shape[1]) if out is None else out
        leading, rest = out.split_with_sizes(self._parts)
        torch.mm(self.basis, matrix, out=leading)
        torch.addmm(matrix, self.basis.T, leading, alpha=-1, out=rest)
        return out

    def unrotate(self, coordinates: Tensor, out: Tensor | None = None) -> Tensor:
        leading, rest = coordinates.split_with_sizes(self._parts)
        leading = leading.addmm(self.basis, rest, alpha=-1)
        return torch.addmm(rest, self.basis.T, leading, out=out)

    def observe(self, gradient: Tensor, gain: float) -> None:
        leading = self.basis @ gradient
        self.sketch = self.sketch.addmm(leading, gradient.T, beta=1 - gain, alpha=gain)

    def realign(self, second_moment: Tensor) -> Tensor:
        """One subspace iteration."""
        largest = float(self.sketch.abs().max())
        if largest < torch.finfo(self.basis.dtype).tiny:
            return second_moment
        vectors = torch.linalg.svd(self.sketch.T / largest, full_matrices=False).U
        old, self.basis = self.basis, vectors.T.contiguous()
        overlap = self.basis @ old.T
        leading, rest = second_moment.split_with_sizes(self._parts)
        fresh = self.basis.addmm(overlap, old, alpha=-1).square_()
        self.sketch = overlap @ self.sketch
        return torch.cat([overlap.square() @ leading + fresh @ rest, rest])


_Axis = _FullAxis | _LowRankAxis


def _axis(length: int, other: int, like: Tensor) -> _Axis:
    if length <= _FULL_SIDE:
        return _FullAxis(length, like)
    # This rank keeps the basis and its sketch within twice the size of the matrix.
    return _LowRankAxis(length, min(_RANK, other), like)


class KroneckerNorm(DiagonalNorm):
    """R G = Q_rows G Q_columns' for each weight matrix G; other tensors stay as they are.

    The preconditioner is that of SOAP (Vyas et al.). A tensor with more than two dimensions counts
    as a matrix with its first dimension as the rows.
    """

    _saved = declare("rows columns")

    def __init__(self, shapes: Sequence[torch.Size], like: Tensor) -> None:
        super().__init__(shapes)
        self._numels = list(self._sizes)
        self._matrices: list[tuple[int, int, int]] = []  # position, rows, columns
        self._others: list[int] = []
        self.rows: list[_Axis] = []
        self.columns: list[_Axis] = []
        for position, shape in enumerate(shapes):
            rows, columns = math.prod(shape[:1]), math.prod(shape[1:])
            if min(rows, columns) > 1:
                self._matrices.append((position, rows, columns))
                self.rows.append(_axis(rows, columns, like))
                self.columns.append(_axis(columns, rows, like))
                self._sizes[position] = self.rows[-1].width * self.columns[-1].width
            else:
                self._others.append(position)

    def rotate(self, vector: Tensor) -> Tensor:
        """R v. The products are written straight into the result, and nothing is transposed."""
        result, sources, targets = self._outline(vector, self._numels, self._sizes)
        for (at, *shape), rows, columns in zip(
            self._matrices, self.rows, self.columns, strict=True
        ):
            target = targets[at].view(rows.width, columns.width)
            columns.rotate(rows.rotate(sources[at].view(shape)).T, target.T)
        return result

    def unrotate(self, coordinates: Tensor) -> Tensor:
        """R' u."""
        result, sources, targets = self._outline(coordinates, self._sizes, self._numels)
        for (at, *shape), rows, columns in zip(
            self._matrices, self.rows, self.columns, strict=True
        ):
            source = sources[at].view(rows.width, columns.width)
            columns.unrotate(rows.unrotate(source).T, targets[at].view(shape).T)
        return result

    def observe(self, gradient: Tensor) -> Tensor:
        """Learn from one more gradient, and return its rotated coordinates."""
        if self.count % _EVERY == 0:
            gain = max(_GAIN, 1 / (1 + self.count // _EVERY))
            pieces = gradient.split_with_sizes(self._numels)
            for (at, *shape), rows, columns in zip(
                self._matrices, self.rows, self.columns, strict=True
            ):
                matrix = pieces[at].view(shape)
                rows.observe(matrix, gain)
                columns.observe(matrix.T, gain)
        return super().observe(gradient)

    def realign(self) -> None:
        """Fit the bases to the covariances, and carry the second moment over to them."""
        result, sources, targets = self._outline(self.second_moment, self._sizes, self._sizes)
        for (at, _, _), rows, columns in zip(self._matrices, self.rows, self.columns, strict=True):
            matrix = rows.realign(sources[at].view(rows.width, columns.width))
            targets[at].view_as(matrix).copy_(columns.realign(matrix.T).T)
        self.second_moment = result
        self._rescale()

    def _outline(
        self, vector: Tensor, sizes: list[int], new_sizes: list[int]
    ) -> tuple[Tensor, Sequence[Tensor], Sequence[Tensor]]:
        """A new vector that lacks only the matrices, and the pieces of the old and the new one."""
        result = vector.new_empty(sum(new_sizes))
        sources, targets = vector.split_with_sizes(sizes), result.split_with_sizes(new_sizes)
        for at in self._others:
            targets[at].copy_(sources[at])
        return result, sources, targets
