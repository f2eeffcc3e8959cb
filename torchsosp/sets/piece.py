"""One constrained tensor inside the flat vector."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsosp.sets import interior
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.intersection import Intersection


class Piece:
    def __init__(self, sets: Sequence[ParameterSet], start: int, like: Tensor) -> None:
        parameter = sets[0].parameter
        self.shape = tuple(torch.atleast_1d(parameter).shape)
        self.span = slice(start, start + parameter.numel())
        self.dtype = parameter.dtype
        self.sets = Intersection(sets, like.new_zeros(self.shape))

    def of(self, flat: Tensor) -> Tensor:
        return flat[..., self.span].unflatten(-1, self.shape)

    def put(self, flat: Tensor, value: Tensor) -> None:
        flat[..., self.span] = value.flatten(-len(self.shape))

    def distances(self, flat: Tensor) -> Iterator[tuple[str, float]]:
        """By each set's name, the largest change of an entry in the projection onto that set."""
        x = self.of(flat)
        for one in self.sets.sets:
            alone = Intersection([one], x)
            if not alone.contains(x):
                yield one.name, float((interior.projected(alone, x) - x).abs().max())
