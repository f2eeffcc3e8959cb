"""Some of a batch's rows, which stand for all when their Gram matrix would be too large."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from itertools import chain
from operator import getitem

import torch
from torch import Tensor

from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.residuals import Linearization, Rows
from torchsosp.autodiff.row_block import RowBlock


class Selection:
    """About `count` rows. Long tensors of residuals are cut to one length, and short ones stay.

    The loss keeps random rows, scaled so that their squares have the same expected sum. An
    `EverySample` keeps whole samples: random ones, or for a bound those with the largest values.

    Attributes:
        linearization: of the rows that are kept.
    """

    def __init__(self, problem: Problem, rows: Rows, found: Linearization, count: int) -> None:
        lengths = [block.rows for block in chain(found.loss, *found.samples.values())]
        longest = bisect_right(range(count), count, key=lambda n: sum(min(n, m) for m in lengths))
        self._lengths, layout = _lengths(rows), problem.layout
        self._loss = [_largest(problem.random(one.rows), longest) for one in found.loss]
        self._scales = [
            (block.rows / max(1, len(kept))) ** 0.5
            for block, kept in zip(found.loss, self._loss, strict=True)
        ]
        self._samples: dict[int, list[Tensor]] = {}
        for block in (one for one in layout.blocks if one.position in found.samples):
            at, entries = block.position, max(1, block.span.stop - block.span.start)
            equal = getattr(layout.constraints[at], "equal", True)  # a misfit has no worst
            keys = problem.random(len(rows.samples[at])) if equal else rows.samples[at]
            parts = _split(keys, found.samples[at])
            self._samples[at] = [_largest(part, longest, entries) for part in parts]
        self._whole = found
        loss = zip(found.loss, self._loss, self._scales, strict=True)
        self.linearization = found._replace(
            loss=[block.selected(kept).scaled(scale) for block, kept, scale in loss],
            samples={
                at: list(map(RowBlock.selected, found.samples[at], kept))
                for at, kept in self._samples.items()
            },
        )

    def of(self, rows: Rows) -> Rows | None:
        """At another point. None if the closure gave other rows there."""
        if _lengths(rows) != self._lengths:
            return None
        loss = zip(_split(rows.loss, self._whole.loss), self._loss, self._scales, strict=True)
        samples = {
            at: torch.cat(list(map(getitem, _split(rows.samples[at], blocks), self._samples[at])))
            for at, blocks in self._whole.samples.items()
        }
        chosen = [x[kept] * scale for x, kept, scale in loss]
        return Rows(torch.cat([rows.loss[:0], *chosen]), samples, {})


def _largest(keys: Tensor, count: int, width: int = 1) -> Tensor:
    """The positions of about `count` keys, in whole samples of `width`."""
    peaks = keys.view(-1, width).amax(1)
    samples = peaks.topk(min(len(peaks), max(1, count // width))).indices.sort().values
    return (width * samples[:, None] + torch.arange(width, device=keys.device)).flatten()


def _split(values: Tensor, blocks: Sequence[RowBlock]) -> Sequence[Tensor]:
    return values.split_with_sizes([block.rows for block in blocks])


def _lengths(rows: Rows) -> tuple[int, dict[int, int]]:
    return len(rows.loss), {at: len(values) for at, values in rows.samples.items()}
