"""The rotation, where each rank holds some rows of every tensor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchsosp.linalg.shards import Shape, Shards
from torchsosp.minibatch.rotation import Rotation
from torchsosp.minibatch.tuning import Tuning


class ShardedRotation(Rotation):
    """Only small matrices are rotated, so each call can gather them, and keep its own rows."""

    def __init__(
        self,
        shapes: Sequence[torch.Size],
        chosen: Sequence[bool],
        like: Tensor,
        tuning: Tuning,
        shards: Shards,
    ) -> None:
        self._shards = shards
        super().__init__(shapes, chosen, like, tuning)
        self.bases, self.covariances = self._own(self.bases), self._own(self.covariances)

    def apply(self, tensors: Sequence[Tensor | None], into: Sequence[Tensor]) -> None:
        targets = list(into)
        for at in self.positions:
            targets[at] = into[at].new_empty(self.coordinate_shapes[at])
        with self._gathered("bases"):
            super().apply(self._whole(tensors, self._shapes), targets)
        self._write(targets, into)

    def undo(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        with self._gathered("bases"):
            tensors = super().undo(self._whole(pieces, self.coordinate_shapes))
        for at in self.positions:
            tensors[at] = self._shards.own(tensors[at])
        return tensors

    def observe(self, gradients: Sequence[Tensor | None], gain: float) -> None:
        with self._gathered("bases", "covariances"):
            super().observe(self._whole(gradients, self._shapes), gain)

    def realign(self, means: Sequence[Tensor], second_moments: Sequence[Tensor]) -> None:
        whole = [self._whole(pieces, self.coordinate_shapes) for pieces in (means, second_moments)]
        with self._gathered("bases", "covariances"):
            super().realign(*whole)
        self._write(whole[0], means)
        self._write(whole[1], second_moments)

    @contextmanager
    def _gathered(self, *names: str) -> Iterator[None]:
        for name in names:
            setattr(self, name, self._shards.whole(getattr(self, name), self.basis_shapes))
        try:
            yield
        finally:
            for name in names:
                setattr(self, name, self._own(getattr(self, name)))

    def _whole(self, pieces: Sequence[Tensor | None], shapes: Sequence[Shape]) -> list[Any]:
        """With the rotated tensors whole."""
        mixed: list[Any] = list(pieces)
        wanted = [at for at in self.positions if pieces[at] is not None]
        found = self._shards.whole([mixed[at] for at in wanted], [shapes[at] for at in wanted])
        for at, tensor in zip(wanted, found, strict=True):
            mixed[at] = tensor
        return mixed

    def _own(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [self._shards.own(tensor).clone() for tensor in tensors]

    def _write(self, mixed: Sequence[Tensor], into: Sequence[Tensor]) -> None:
        for at in self.positions:
            into[at].copy_(self._shards.own(mixed[at]))

    def _held_shapes(self) -> list[tuple[int, ...]]:
        return list(map(self._shards.own_shape, self.coordinate_shapes))
