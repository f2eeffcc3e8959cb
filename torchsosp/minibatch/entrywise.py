"""State with a number for each constraint entry, while a step works on only those of its batch.

Such state is a vector, or a named tuple of vectors. A new entry starts with zeros in all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsosp.constraints.layout import Layout

Vectors = TypeVar("Vectors", bound=tuple[Tensor, ...])

# These fields are the same for all entries of a constraint with `index=`. Between steps, only its
# first entry is up to date.
_COMMON = frozenset({"unit", "length", "known"})


def padded(state: Vectors, layout: Layout) -> Vectors:
    """With room for the constraints that are new."""
    return type(state)(*map(layout.pad, state))


def coverage(layout: Layout, seen: Tensor) -> Tensor:
    """How many entries each one stands for: 0 if it was not `seen`, and 1 without `index=`."""
    covered = seen.clone() if layout.indexed_spans else seen
    for block in layout.blocks:
        if block.indexed:
            covered[block.span] *= block.whole_size / seen[block.span].sum().clamp_min(1)
    return covered


class Tables:
    """Swaps the attributes at these `places` for their batch's entries, and back.

    The whole vectors stay as they are until `put_back`, so a step can still be rolled back.
    """

    def __init__(self, places: Sequence[tuple[Any, str]]) -> None:
        self._whole = [(owner, name, getattr(owner, name)) for owner, name in places]
        self._taken: list[list[Tensor]] = []
        self._entries: Tensor | None = None

    def cover(self, layout: Layout) -> bool:
        """Whether they already have room for every constraint."""
        return all(len(one) == layout.size for *_, held in self._whole for one in _vectors(held))

    def take(self, layout: Layout) -> None:
        own = self._entries = layout.entries
        if own is None:
            own = torch.arange(layout.size, device=layout.indexed.device)
        firsts = own.clone()
        for span in layout.indexed_spans:
            firsts[span] = own[span.start]
        for owner, name, held in self._whole:
            fields = zip(getattr(held, "_fields", [name]), _vectors(held), strict=True)
            # A vector has no room yet for a new constraint, whose entries come last.
            taken = [
                one.index_select(0, (firsts if field in _COMMON else own)[: len(one)])
                for field, one in fields
            ]
            self._taken.append(taken)
            setattr(owner, name, _like(held, taken))

    def put_back(self) -> None:
        for (owner, name, held), taken in zip(self._whole, self._taken, strict=True):
            new = _vectors(getattr(owner, name))
            if self._entries is None:  # copies, as later steps write into each of them
                held = _like(held, [one.clone() for one in new])
            else:
                for whole, before, after in zip(_vectors(held), taken, new, strict=True):
                    if after is not before:
                        whole.index_copy_(0, self._entries, after)
            setattr(owner, name, held)


def _vectors(held: Any) -> Sequence[Tensor]:
    return [held] if isinstance(held, Tensor) else held


def _like(held: Any, vectors: list[Tensor]) -> Any:
    return vectors[0] if isinstance(held, Tensor) else type(held)(*vectors)
