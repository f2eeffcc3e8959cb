"""Which rows of each tensor this process holds, and reductions over all of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsosp import _private
from torchsosp.linalg.basis import norm

Shape = Sequence[int]


def is_distributed(tensor: Any) -> bool:
    # By name, as importing DTensor is slow and needs a distributed build of torch.
    return type(tensor) is not Tensor and any(k.__name__ == "DTensor" for k in type(tensor).__mro__)


def plain(tensor: Any) -> Any:
    """All of a `DTensor`, with its graph. Anything else as it is."""
    return tensor.full_tensor() if is_distributed(tensor) else tensor


class Shards:
    """This process holds every tensor whole."""

    count = 1

    def own(self, whole: Tensor) -> Tensor:
        return whole

    def kept(self, whole: Tensor) -> Tensor:
        """`own`, without holding on to the other ranks' rows."""
        return self.own(whole).clone() if self.count > 1 else whole

    def own_shape(self, shape: Shape) -> tuple[int, ...]:
        return tuple(shape)

    def whole(self, pieces: Sequence[Tensor], shapes: Sequence[Shape]) -> list[Tensor]:
        return list(pieces)

    def total(self, sums: Tensor) -> Tensor:
        return sums

    def largest(self, maxima: Tensor) -> Tensor:
        return maxima

    def norms(self, pieces: Sequence[Tensor]) -> Tensor:
        return _private.norms(pieces)

    def peaks(self, pieces: Sequence[Tensor]) -> Tensor:
        """Each tensor's largest magnitude, and 0 for an empty one."""
        filled = [piece if piece.numel() else piece.new_zeros(1) for piece in pieces]
        return self.largest(_private.norms(filled, torch.inf))

    def length(self, flat: Tensor) -> float:
        return norm(flat)


class RowShards(Shards):
    """Rank r holds `tensor.chunk(count)[r]`, which may be empty. All ranks make the same calls."""

    def __init__(self, group: Any) -> None:
        self._group, self._rank, self.count = group, group.rank(), group.size()

    def own(self, whole: Tensor) -> Tensor:
        rows = self._rows(len(whole))
        return whole[self._rank * rows : (self._rank + 1) * rows]

    def own_shape(self, shape: Shape) -> tuple[int, ...]:
        rows = self._rows(shape[0])
        return max(0, min(rows, shape[0] - self._rank * rows)), *shape[1:]

    def whole(self, pieces: Sequence[Tensor], shapes: Sequence[Shape]) -> list[Tensor]:
        """In one message."""
        if not pieces:
            return []
        sizes = [self._rows(shape[0]) * math.prod(shape[1:]) for shape in shapes]
        sent = pieces[0].new_zeros(sum(sizes))
        for slot, piece in zip(sent.split_with_sizes(sizes), pieces, strict=True):
            slot[: piece.numel()] = piece.reshape(-1)
        received = sent.new_empty(self.count, len(sent))
        dist.all_gather(list(received), sent, self._group)
        columns = zip(received.split_with_sizes(sizes, 1), shapes, strict=True)
        return [part.reshape(-1)[: math.prod(shape)].view(*shape) for part, shape in columns]

    def total(self, sums: Tensor) -> Tensor:
        return self._reduced(sums, dist.ReduceOp.SUM)

    def largest(self, maxima: Tensor) -> Tensor:
        return self._reduced(maxima, dist.ReduceOp.MAX)

    def norms(self, pieces: Sequence[Tensor]) -> Tensor:
        return self.total(super().norms(pieces).square_()).sqrt_()

    def length(self, flat: Tensor) -> float:
        return math.hypot(*self.whole([flat.new_tensor([norm(flat)])], [[self.count]])[0].tolist())

    def _rows(self, length: int) -> int:
        return -(-length // self.count)

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        tensor = tensor.clone()
        dist.all_reduce(tensor, operation, self._group)
        return tensor
