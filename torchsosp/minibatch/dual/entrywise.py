"""The state of all constraint entries, while a step works on only those of its batch."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.constraints.layout import Layout


class Entrywise(Stateful):
    """Each of its saved tensors, and each in a saved list, has a number for every entry."""

    # These attributes are the same for all entries of a constraint with `index=`. Between steps,
    # only its first entry is up to date.
    _common: ClassVar[tuple[str, ...]] = ()


class Tables:
    """Swaps the vectors of `owner` and its `Entrywise` parts for the batch's entries, and back.

    The whole vectors stay as they are until `put_back`, so a step can still be rolled back.
    """

    def __init__(self, owner: Stateful, own: str) -> None:
        places = [(owner, own), *_places(owner)]
        self._whole = [(part, name, getattr(part, name)) for part, name in places]
        self._taken: list[Any] = []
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
        for part, name, held in self._whole:
            entries = firsts if name in getattr(part, "_common", ()) else own
            # A vector has no room yet for a new constraint, whose entries come last.
            taken = [one.index_select(0, entries[: one.shape[0]]) for one in _vectors(held)]
            self._taken.append(taken if isinstance(held, list) else taken[0])
            setattr(part, name, self._taken[-1])
        for part in {part for part, *_ in self._whole}:
            part._after_load()

    def put_back(self) -> None:
        for (part, name, held), taken in zip(self._whole, self._taken, strict=True):
            new = getattr(part, name)
            if self._entries is None:  # copies, as later steps write into each of them
                copies = [one.clone() for one in _vectors(new)]
                held = copies if isinstance(new, list) else copies[0]
            elif new is not taken:
                for whole, one in zip(_vectors(held), _vectors(new), strict=True):
                    whole.index_copy_(0, self._entries, one)
            setattr(part, name, held)


def _places(owner: Stateful) -> Iterator[tuple[Stateful, str]]:
    for name in owner._saved.values():
        held = getattr(owner, name)
        if isinstance(held, Entrywise):
            yield from _places(held)
        elif isinstance(owner, Entrywise) and _vectors(held):
            yield owner, name


def _vectors(held: Any) -> list[Tensor]:
    return [one for one in (held if isinstance(held, list) else [held]) if isinstance(one, Tensor)]
