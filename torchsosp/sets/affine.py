"""The affine space in which a tensor's sets leave it free to move."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp.linalg.symmetric import symmetrized
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.bounds import Box
from torchsosp.sets.cones import PositiveSemidefinite
from torchsosp.sets.curvature import Rows, all_dims

_ROUNDINGS = 64


class AffineSpace:
    """Fixed entries, symmetry, and linear equalities with their redundant rows removed."""

    def __init__(self, sets: Sequence[ParameterSet], box: Box | None, like: Tensor) -> None:
        self.symmetric = any(isinstance(one, PositiveSemidefinite) for one in sets)
        self._epsilon = torch.finfo(sets[0].parameter.dtype).eps
        self._fixed: Tensor | None = None
        self._origin = like.new_zeros(())
        if box is not None and box._any_fixed:
            lower, _, fixed = box._bounds(like)
            self._fixed = fixed.expand(like.shape)
            self._origin = torch.where(self._fixed, lower, 0)
            if self.symmetric:
                self._origin = torch.where(self._fixed, self._origin, self._origin.mT)
                self._fixed = self._fixed | self._fixed.mT
        self.rows: Rows | None = None
        self._target = like.new_zeros(())
        given = [system for one in sets if (system := one._equalities()) is not None]
        if given:
            systems = [(Rows(r.matrix.to(like), r.dims), b.to(like)) for r, b in given]
            self._reduce(systems, sets, like)

    @property
    def spares_blocks(self) -> bool:
        """Whether no single entry is fixed."""
        return self._fixed is None

    def tangent(self, v: Tensor) -> Tensor:
        """The part of `v` that keeps fixed entries and symmetry."""
        v = symmetrized(v) if self.symmetric else v
        return v if self._fixed is None else v.masked_fill(self._fixed, 0)

    def pinned(self, x: Tensor) -> Tensor:
        return self.tangent(x) + self._origin

    def residual(self, x: Tensor) -> Tensor:
        assert self.rows is not None
        return self._target - self.rows.times(x)

    def contains(self, x: Tensor) -> bool:
        if self.rows is None:
            return True
        scale = Rows(self.rows.matrix.abs(), self.rows.dims).times(x.abs())
        allowed = _ROUNDINGS * self._epsilon * scale.amax(-1, keepdim=True)
        return bool((self.residual(x).abs() <= allowed).all())

    def _reduce(
        self, systems: list[tuple[Rows, Tensor]], sets: Sequence[ParameterSet], like: Tensor
    ) -> None:
        (first, target), *others = systems
        unchanged = self._fixed is None and not self.symmetric
        if not others and unchanged and len(first.matrix) == 1 and bool(first.matrix.any()):
            self.rows, self._target = first, target
            return
        dims, origin = all_dims(like), self._origin.expand(like.shape)
        whole = torch.cat([rows.regrouped(dims).matrix for rows, _ in systems])
        target = torch.cat([(b - rows.times(origin)).reshape(-1) for rows, b in systems])
        lengths = whole.flatten(1).norm(dim=1)
        lengths = torch.where(lengths > 0, lengths, 1)
        matrix, target = self.tangent(whole).flatten(1) / lengths[:, None], target / lengths
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        epsilon = max(torch.finfo(like.dtype).eps, *(getattr(s, "_data_epsilon", 0) for s in sets))
        kept = values > 8 * epsilon * len(matrix) ** 0.5
        self._target = target @ left[:, kept] / values[kept]
        error = (matrix @ (self._target @ right[kept]) - target).norm()
        scale = target.norm() + self._target.norm() + origin.norm()
        if error > _ROUNDINGS * max(epsilon, self._epsilon) * scale * len(matrix) ** 0.5:
            raise ValueError(
                f"The linear equalities of {' and '.join(map(repr, sets))} are inconsistent, so "
                "the set is empty. Correct or remove the rows that contradict each other."
            )
        if bool(kept.any()):
            self.rows = Rows(right[kept].reshape(-1, *like.shape), dims)
