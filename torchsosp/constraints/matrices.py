"""The matrices of `Semidefinite` constraints inside flat vectors, under any leading batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchsosp.linalg.symmetric import eigh, symmetrized


class Matrices(NamedTuple):
    """One constraint's matrices. Vectors hold −X, so that 0 is an upper bound as for scalars."""

    span: slice
    order: int

    def of(self, flat: Tensor) -> Tensor:
        return flat[..., self.span].unflatten(-1, (-1, self.order, self.order))

    def put(self, flat: Tensor, matrices: Tensor) -> None:
        flat[..., self.span] = matrices.flatten(-3)


def replaced(
    flat: Tensor, groups: Sequence[Matrices], new: Callable[[int, Matrices], Tensor]
) -> Tensor:
    """A copy of `flat` in which group i holds `new(i, group)`."""
    result = flat.clone() if groups else flat
    for index, group in enumerate(groups):
        group.put(result, new(index, group))
    return result


class Frame:
    """The eigenbases of the matrices in a flat vector. Scalar entries pass through."""

    def __init__(self, groups: Sequence[Matrices], flat: Tensor) -> None:
        self._groups = groups
        pairs = [eigh(group.of(flat)) for group in groups]
        self._vectors = [vectors for _, vectors in pairs]
        self.diagonalized = replaced(flat, groups, lambda i, _: pairs[i][0].diag_embed())

    def into(self, flat: Tensor) -> Tensor:
        bases = self._vectors
        return replaced(flat, self._groups, lambda i, g: bases[i].mT @ g.of(flat) @ bases[i])

    def back(self, flat: Tensor) -> Tensor:
        bases = self._vectors
        return replaced(
            flat, self._groups, lambda i, g: symmetrized(bases[i] @ g.of(flat) @ bases[i].mT)
        )

    def weighing(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """The symmetric operator that multiplies by `weights` in this frame."""
        return lambda change: self.back(weights * self.into(change))

    def paired(self, flat: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Entry (i, j) of each matrix becomes `combine` of its diagonal entries i and j."""

        def table(_: int, group: Matrices) -> Tensor:
            diagonal = group.of(flat).diagonal(dim1=-2, dim2=-1)
            return combine(diagonal[..., :, None], diagonal[..., None, :])

        return replaced(flat, self._groups, table)
