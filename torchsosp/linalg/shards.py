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
        self._group, self.rank, self.count = group, group.rank(), group.size()

    def own(self, whole: Tensor) -> Tensor:
        return self._part(whole, self.rank)

    def own_shape(self, shape: Shape) -> tuple[int, ...]:
        rows = self._rows(shape[0])
        return max(0, min(rows, shape[0] - self.rank * rows)), *shape[1:]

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

    def borrowed(self, rows: list[list[Tensor]], shapes: Sequence[Sequence[Shape]]) -> list[Tensor]:
        """Rank r gets the whole tensors of `shapes[r]`. `rows[r]` are this rank's rows of them."""
        wholes = [_first(rows).new_empty(*shape) for shape in shapes[self.rank]]
        self._exchange(rows, self._cut(wholes))
        return wholes

    def give_back(self, wholes: list[Tensor], rows: list[list[Tensor]]) -> None:
        """The inverse of `borrowed`, into `rows`."""
        self._exchange(self._cut(wholes), rows)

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

    def _part(self, whole: Tensor, rank: int) -> Tensor:
        rows = self._rows(len(whole))
        return whole[rank * rows : (rank + 1) * rows]

    def _cut(self, wholes: list[Tensor]) -> list[list[Tensor]]:
        return [[self._part(whole, rank) for whole in wholes] for rank in range(self.count)]

    def _exchange(self, sent: list[list[Tensor]], received: list[list[Tensor]]) -> None:
        """One message to each rank, and one from it."""
        empty = _first(sent + received).new_empty(0)
        sizes = [[sum(x.numel() for x in own) for own in side] for side in (received, sent)]
        inbox = empty.new_empty(sum(sizes[0]))
        outbox = torch.cat([empty, *(piece.reshape(-1) for own in sent for piece in own)])
        dist.all_to_all_single(inbox, outbox, sizes[0], sizes[1], self._group)
        targets = [target for own in received for target in own]
        for target, flat in zip(
            targets, inbox.split_with_sizes([x.numel() for x in targets]), strict=True
        ):
            target.copy_(flat.view(target.shape))

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        tensor = tensor.clone()
        dist.all_reduce(tensor, operation, self._group)
        return tensor


def _first(groups: list[list[Tensor]]) -> Tensor:
    return next(tensor for own in groups for tensor in own)
