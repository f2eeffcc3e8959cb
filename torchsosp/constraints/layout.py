"""All constraint values as one flat vector, and the cone that their multipliers lie in."""

from __future__ import annotations

import copy
import math
import operator
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.limited import Limits, as_double, limits_of_entry
from torchsosp.constraints.matrices import Frame, Matrices, replaced
from torchsosp.constraints.modules import Constraint


class Block(NamedTuple):
    """The entries of one constraint."""

    name: str
    span: slice
    shape: tuple[int, ...]
    kind: str
    indexed: bool  # a batch may see only some of its entries
    position: int  # in `Layout.constraints`
    whole_size: int = 0  # with the entries that `narrow` has left out; older pickles lack it


class Layout(Stateful):
    """A constraint joins the end of the vector when it is first seen, as that reveals its shape.

    Between `narrow` and `widen`, the vector has only some rows of the constraints with `index=`.
    """

    _saved = declare("sightings")
    _prices: tuple[list[Any], Tensor] | None
    _whole: Layout | None
    _entries: Tensor | None

    def __init__(self, constraints: Sequence[Constraint], device: torch.device) -> None:
        for name, count in Counter(c.name for c in constraints).items():
            if count > 1:
                raise ValueError(
                    f"Duplicate constraint name {name!r}: list each constraint once, and give "
                    "each its own name."
                )
        self._constraints = list(constraints)
        self._device = device
        self.sightings: list[dict[str, Any]] = []
        self._after_load()

    @property
    def constraints(self) -> list[Constraint]:
        return self._constraints

    @property
    def blocks(self) -> list[Block]:
        return list(self._blocks.values())

    @property
    def size(self) -> int:
        return self._size

    @property
    def entries(self) -> Tensor | None:
        """Their rising places in the whole vector, if the layout is narrowed."""
        return self._entries

    @property
    def inequality(self) -> Tensor:
        """Which entries are scalar inequalities."""
        return self._inequality

    @property
    def equality(self) -> Tensor:
        return self._equality

    @property
    def indexed(self) -> Tensor:
        """Which entries belong to a constraint with `size=`."""
        return self._indexed

    @property
    def indexed_spans(self) -> list[slice]:
        return self._indexed_spans

    @property
    def worst_case(self) -> list[slice]:
        """The entries whose value on all the data is the largest on any part."""
        return [b.span for at, b in self._blocks.items() if self._constraints[at]._worst_case]

    @property
    def priced(self) -> set[int]:
        """The positions of the constraints with `price=`."""
        return {at for at in self._blocks if self._constraints[at].price is not None}

    @property
    def bounded(self) -> Tensor:
        """The inequalities and the matrices' diagonals: in a `frame`, what must be at most 0."""
        return self._bounded

    @property
    def matrices(self) -> list[Matrices]:
        return self._matrices

    @property
    def complexity(self) -> float:
        """The parameter ν of a barrier on all the slacks."""
        return self._complexity

    def unknown(self, shapes: dict[int, tuple[int, ...]]) -> dict[int, tuple[int, ...]]:
        """The new ones among the constraints at these positions. Others must keep their shape."""
        if self._whole is not None:
            self._whole.unknown(shapes)
            return {}  # one that only a trial point calls has no part in this step
        for position, shape in shapes.items():
            block = self._blocks.get(position)
            if block is not None and block.shape != shape:
                raise ValueError(
                    f"Constraint {block.name!r} changed shape from {block.shape} to {shape}. Each "
                    "entry has its own multiplier: keep the shape and pass weight=0 for missing "
                    "entries, or build it with size= and pass index=."
                )
        return {at: shape for at, shape in shapes.items() if at not in self._blocks}

    def register(self, shapes: dict[int, tuple[int, ...]]) -> None:
        new = sorted(self.unknown(shapes).items())
        if new:
            self.sightings = self.sightings + [{"position": at, "shape": list(s)} for at, s in new]
            self._after_load()

    def entries_with(self, indices: Mapping[int, Tensor], called: Collection[int]) -> Tensor:
        """What a batch needs of the vector. `indices` are its `index=` entries, by position.

        Each constraint's first row is always among them.
        """
        pieces = []
        for at, block in self._blocks.items():
            partial = block.indexed and (at in indices or at not in called)
            count = math.prod(self._row(block)) if partial else block.whole_size
            pieces.append(block.span.start + torch.arange(count, device=self._device))
            if at in indices:
                pieces.append(block.span.start + indices[at])
        return torch.cat(pieces).unique()

    def union(self, each: Sequence[Tensor | None]) -> Tensor | None:
        """Of several batches' `entries`."""
        known = [entries.to(self._device) for entries in each if entries is not None]
        return torch.cat(known).unique() if known and len(known) == len(each) else None

    def narrow(self, entries: Tensor) -> None:
        whole, blocks = copy.copy(self), {}
        bounds = entries.new_tensor([[b.span.start, b.span.stop] for b in self._blocks.values()])
        spans = torch.searchsorted(entries, bounds).tolist()
        for (at, block), (start, stop) in zip(self._blocks.items(), spans, strict=True):
            blocks[at] = block._replace(span=slice(start, stop))
            if stop - start < block.whole_size:
                row = self._row(block)
                blocks[at] = blocks[at]._replace(shape=((stop - start) // math.prod(row), *row))
        self._arrange(blocks)
        self._whole, self._entries = whole, entries

    def widen(self) -> None:
        if self._whole is not None:
            self.__dict__ = self._whole.__dict__

    def places(self, block: Block, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Where in its block these `index=` entries lie, and whether they are in it at all."""
        if self._whole is None or self._entries is None:
            return entries, torch.ones_like(entries, dtype=torch.bool)
        kept = self._entries[block.span] - self._whole._blocks[block.position].span.start
        places = torch.searchsorted(kept, entries).clamp_max_(len(kept) - 1)
        return places, kept[places] == entries

    def placed(self, vector: Tensor, entries: Tensor | None) -> Tensor:
        """A vector from a time when the layout had these `entries`, with 0 for the further ones."""
        if entries is None:
            return self.pad(vector)
        places = entries if self._entries is None else torch.searchsorted(self._entries, entries)
        return vector.new_zeros(self._size).index_copy_(0, places, vector)

    def unseen(self) -> list[str]:
        return [c.name for i, c in enumerate(self._constraints) if i not in self._blocks]

    def pad(self, vector: Tensor, fill: float = 0.0) -> Tensor:
        """`vector`, with `fill` for the constraints that were first seen after it was made."""
        missing = self._size - vector.shape[0]
        return torch.cat([vector, vector.new_full((missing,), fill)]) if missing else vector

    def pad_multipliers(self, multipliers: Tensor) -> Tensor:
        """`multipliers`, with the warm start of each constraint that it does not yet cover."""
        if multipliers.shape[0] == self._size:
            return multipliers
        first = self._option("multiplier", 0.0, multipliers)
        return torch.cat([multipliers, first[len(multipliers) :]])

    def prices(self, like: Tensor) -> Tensor:
        """Infinite where there is none."""
        if self._whole is not None:
            return self._whole.prices(like)[self._entries]
        given = [constraint.price for constraint in self._constraints]
        if self._prices is None or any(map(operator.is_not, given, self._prices[0])):
            self._prices = given, self._option("price", math.inf, like)
        return self._prices[1]

    def project(self, multipliers: Tensor) -> Tensor:
        """The nearest multipliers with the right signs."""
        if not self._complexity:
            return multipliers
        if not self._matrices and self._complexity == self._size:
            return multipliers.relu()
        frame = self.frame(multipliers)
        diagonal = frame.diagonalized
        return frame.back(torch.where(self._bounded, diagonal.clamp_min(0), diagonal))

    def affordable(self, multipliers: Tensor) -> Tensor:
        """Each at most its price in size."""
        if not self.priced:
            return multipliers
        prices = self.prices(multipliers).to(multipliers)
        return multipliers.clamp(-prices, prices)

    def frame(self, vector: Tensor) -> Frame:
        return Frame(self._matrices, vector)

    def pooled(self, scales: Tensor) -> Tensor:
        """One scale for each matrix, as scaling its entries apart would change its cone."""
        if not self._matrices:
            return scales

        def largest(_: int, group: Matrices) -> Tensor:
            return group.of(scales).amax((-2, -1), keepdim=True).expand_as(group.of(scales))

        return replaced(scales, self._matrices, largest)

    def excess(self, values: Tensor) -> Tensor:
        """The violated part of `values`: by Moreau's decomposition, the same projection."""
        return self.project(values)

    def unpaid_excess(self, values: Tensor, multipliers: Tensor) -> Tensor:
        """Without the entries whose multipliers are at their price."""
        excess = self.excess(values)
        if not self.priced:
            return excess
        return excess * (self.pad(multipliers).abs() < self.prices(values))

    def violations(self, values: Tensor) -> dict[str, float]:
        """Each constraint's largest violation; for a matrix, of an eigenvalue."""
        diagonal = self.frame(values).diagonalized
        excess = torch.where(self._bounded, diagonal.clamp_min(0), diagonal.abs())
        filled = [block for block in self._blocks.values() if block.span.stop > block.span.start]
        if not filled:
            return {}
        largest = torch.stack([excess[block.span].max() for block in filled]).tolist()
        return {block.name: value for block, value in zip(filled, largest, strict=True)}

    def nearest(self, values: Tensor, weight: Tensor, limits: Sequence[Limits]) -> dict[str, float]:
        """Each constraint's quantity at its entry with the most violation, or the least slack.

        A constraint whose weights are all 0 is left out. `limits` has those of each constraint.
        """
        signed = self.frame(values).diagonalized
        present = (weight > 0) & (self._bounded | self._equality)
        ranks = signed.where(self._bounded, signed.abs()).where(present, -math.inf)
        places = {
            at: block.span.start + ranks[block.span].argmax()
            for at, block in self._blocks.items()
            if block.span.stop > block.span.start
        }
        if not places:
            return {}
        chosen, found = torch.stack(list(places.values())), {}
        entries = chosen if self._entries is None else self._entries[chosen]
        columns = signed[chosen].tolist(), present[chosen].tolist(), entries.tolist()
        for at, value, seen, entry in zip(places, *columns, strict=True):
            if seen:
                block, constraint = (self._whole or self)._blocks[at], self._constraints[at]
                own = limits_of_entry(limits[at], block.shape, entry - block.span.start)
                found[block.name] = float(constraint._quantity_behind(as_double(value), own))
        return found

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        vector = self.pad(vector)
        return {b.name: vector[b.span].reshape(b.shape).clone() for b in self._blocks.values()}

    def flat(self, named: dict[str, Tensor], like: Tensor) -> Tensor:
        """The inverse of `named`."""
        pieces = [named[block.name].reshape(-1).to(like) for block in self._blocks.values()]
        return torch.cat([like[:0], *pieces])

    def _after_load(self) -> None:
        blocks, size = {}, 0
        for sighting in self.sightings:
            position, shape = sighting["position"], tuple(sighting["shape"])
            constraint = self._constraints[position]
            span = slice(size, size + math.prod(shape))
            indexed = constraint.size is not None
            blocks[position] = Block(
                constraint.name, span, shape, constraint.kind, indexed, position, math.prod(shape)
            )
            size = span.stop
        self._arrange(blocks)
        self._whole = self._entries = None

    def _arrange(self, blocks: dict[int, Block]) -> None:
        self._blocks = blocks
        self._size = max((block.span.stop for block in blocks.values()), default=0)
        self._equality = self._mask(lambda block: block.kind == "equality")
        self._inequality = self._mask(lambda block: block.kind == "inequality")
        self._indexed = self._mask(lambda block: block.indexed)
        self._indexed_spans = [block.span for block in blocks.values() if block.indexed]
        self._prices = None
        self._matrices = [
            Matrices(b.span, b.shape[-1]) for b in blocks.values() if b.kind == "semidefinite"
        ]
        self._bounded = self._inequality.clone()
        for group in self._matrices:
            group.of(self._bounded).diagonal(dim1=-2, dim2=-1).fill_(True)
        self._complexity = float(self._bounded.sum())

    def _option(self, option: str, default: float, like: Tensor) -> Tensor:
        flat = like.new_full((self._size,), default)
        for block in self._blocks.values():
            if (given := getattr(self._constraints[block.position], option)) is None:
                continue
            given = torch.as_tensor(given, dtype=like.dtype, device=like.device)
            try:
                flat[block.span].view(block.shape).copy_(given.expand(block.shape))
            except RuntimeError:
                raise ValueError(
                    f"{option}= of constraint {block.name!r} has shape {tuple(given.shape)}: give "
                    f"a number, or a tensor that broadcasts to the value's shape {block.shape}."
                ) from None
        return flat

    def _row(self, block: Block) -> tuple[int, ...]:
        """The shape of what one `index=` stands for, on one side of a stack."""
        return block.shape[1 + self._constraints[block.position]._is_stacked :]

    def _mask(self, applies: Callable[[Block], bool]) -> Tensor:
        mask = torch.zeros(self._size, dtype=torch.bool, device=self._device)
        for block in self._blocks.values():
            mask[block.span] = applies(block)
        return mask
