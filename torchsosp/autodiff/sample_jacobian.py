"""The Jacobian of many residuals in a few backward passes through the user's own graph.

Each use of a weight has a row for each sample, also inside the user's `autograd.grad`. If each such
row feeds one residual of a pass, its term of the weight's gradient is that residual's derivative.
Nothing in a graph says whether that is so. Hence each guess is checked with a random probe.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.row_block import (
    Outer,
    Piece,
    RowBlock,
    TooLargeError,
    require_room,
    summed_by_row,
    transposed_times,
)
from torchsosp.autodiff.sites import Edge, Site, find, shape_of
from torchsosp.autodiff.switches import ignoring

Stacker = Callable[[Callable[[Tensor], Tensor], int], Tensor]  # a product with each unit vector

_MOST_PASSES = 32  # for a guess at how several outputs of each sample were joined


class _Guess(NamedTuple):
    passes: Sequence[Tensor]  # each lists the residuals of one backward pass
    numbered: bool  # whether a second pass must tell which residual each row feeds


class SampleJacobian:
    """Of one tensor of residuals, flattened. The graph's parameters must be in place."""

    def __init__(
        self, residuals: Tensor, parameters: FlatParameters, stacked: Stacker, epsilon: float
    ) -> None:
        self._residuals, self._parameters, self._stacked = residuals, parameters, stacked
        self._epsilon, self._count = epsilon, residuals.numel()

    def compute(self, first_guess: int, probe: Tensor) -> tuple[RowBlock, int | None]:
        """With the number of the guess that held, or None if each row took a pass of its own."""
        if not self._residuals.requires_grad or not self._count:
            return RowBlock(self._count, {}), 0
        parameters = self._parameters
        sites, self._behind, others = find(self._residuals, parameters.tensors)
        columns = sum(parameters.sizes[at] for at in others)
        if self._count > 2 and columns < self._count and not parameters.complex:
            self._require_passes(columns)
            expected, base = self._pulled_back(probe), self._other_columns(others)
            for number, guess in enumerate(self._guesses(sites)):
                if number >= first_guess and base is not None:
                    with suppress(TooLargeError):  # a later guess may need less
                        pieces = base | self._guessed(guess, sites)
                        if self._agrees(pieces, probe, expected):
                            return RowBlock(self._count, pieces), number
        self._require_passes(self._count)
        return RowBlock.of(self._stacked(self._pulled_back, self._count), parameters.sizes), None

    def _require_passes(self, count: int) -> None:
        """Allow as many passes as there is room for whole gradients, which also bounds the time."""
        require_room(count * self._parameters.size)

    def _guesses(self, sites: Sequence[Site]) -> Iterator[_Guess]:
        """A pass for each column; then for parts joined end to end, or flattened from columns."""
        count, rows = self._count, Counter(site.rows for site in sites)
        indices = torch.arange(count, device=self._residuals.device)
        groupings = [indices.view(len(self._residuals), -1).T]
        for usual, _ in rows.most_common(1):
            if usual and count % usual == 0 and len(groupings[0]) < count // usual <= _MOST_PASSES:
                groupings += [indices.view(-1, usual), indices.view(usual, -1).T]
        yield from (_Guess(one.unbind(), False) for one in groupings if set(rows) <= {len(one.T)})
        yield from (_Guess(one.unbind(), True) for one in groupings)
        for sizes in _joined_sizes(self._residuals):
            yield _Guess(indices.split_with_sizes(sizes), True)
        yield from (_Guess(passes, True) for passes in _diagonals(indices, rows))

    def _guessed(self, guess: _Guess, sites: Sequence[Site]) -> dict[int, Piece]:
        self._require_passes(len(guess.passes))
        products: dict[Edge, list[Sequence[Tensor]]] = defaultdict(list)
        for members in guess.passes if sites else ():
            for weight, *found in self._products(members, guess.numbered, sites):
                products[weight].append(found)
        pieces: dict[int, Piece] = {}
        for weight, own in products.items():
            for piece in self._summed(own):
                for at, part in self._by_parameter(weight, piece):
                    pieces[at] = (
                        self._dense(pieces[at]) + self._dense(part) if at in pieces else part
                    )
            require_room(sum(one.numel() for one in pieces.values() if isinstance(one, Tensor)))
        return pieces

    def _summed(self, products: Sequence[Sequence[Tensor]]) -> Iterator[Piece]:
        """Those with factors of equal widths share a piece."""
        for width in dict.fromkeys(left.shape[1] for _, left, _ in products):
            alike = (found for found in products if found[1].shape[1] == width)
            rows, left, right = map(torch.cat, zip(*alike, strict=True))
            if len(rows):
                yield summed_by_row(self._count, rows, left, right)

    def _by_parameter(self, weight: Edge, piece: Piece) -> Iterator[tuple[int, Piece]]:
        """A computed weight's rows go back through its own small graph, all at once."""
        positions, parameters = self._behind[weight], self._parameters
        if hasattr(weight[0], "variable"):
            yield positions[0], piece
            return
        params, edge = [parameters.tensors[at] for at in positions], GradientEdge(*weight)
        rows = self._dense(piece).to(_private.results(weight[0])[weight[1]].dtype)

        def pulled(row: Tensor) -> Sequence[Tensor]:
            # With a graph, fused kernels give way to formulas that can be batched.
            return torch.autograd.grad([edge], params, [row], create_graph=True)

        with ignoring("There is a performance drop"):
            found = torch.vmap(pulled)(rows.reshape(self._count, *shape_of(weight)))
        for at, own in zip(positions, found, strict=True):
            yield at, own.detach().reshape(self._count, -1).to(parameters.dtype)

    def _dense(self, piece: Piece) -> Tensor:
        if not isinstance(piece, Outer):
            return piece
        require_room(self._count * piece.left.shape[2] * piece.right.shape[2])
        return piece.whole()

    def _products(
        self, members: Tensor, numbered: bool, sites: Sequence[Site]
    ) -> Iterator[tuple[Edge, Tensor, Tensor, Tensor]]:
        """For each site: its weight, the residuals that its rows feed, and two factors."""
        numbers = torch.arange(1, len(members) + 1).to(self._residuals)
        gradients = self._gradients(sites, members, torch.ones_like(numbers))
        multiples = self._gradients(sites, members, numbers) if numbered else {}
        for site in sites:
            if site.node not in gradients:
                continue
            left, right = (x.to(self._parameters.dtype) for x in site.factors(gradients[site.node]))
            if not numbered:
                yield site.weight, members, left, right
                continue
            gradient, multiple = (site.by_rows(one[site.node]) for one in (gradients, multiples))
            ratios = (multiple * gradient).sum(1) / gradient.square().sum(1)
            fed = ratios.nan_to_num_(1.0).round_().clamp_(1, len(members)).long() - 1
            used = gradient.any(1).nonzero()[:, 0]
            yield site.weight, members[fed[used]], left[used], right[used]

    def _gradients(
        self, sites: Sequence[Site], members: Tensor, seeds: Tensor
    ) -> dict[Any, Tensor]:
        """What reaches each site in one backward pass."""
        found: dict[Any, Tensor] = {}

        def keep(node: Any) -> Any:
            return node.register_prehook(
                lambda given: None if given[0] is None else found.__setitem__(node, given[0])
            )

        hooks = [keep(node) for node in {site.node for site in sites}]
        try:
            seed = seeds.new_zeros(self._count).index_copy_(0, members, seeds)
            self._backward(seed, [GradientEdge(*edge) for edge in {site.weight for site in sites}])
        finally:
            for hook in hooks:
                hook.remove()
        return found

    def _other_columns(self, positions: Sequence[int]) -> dict[int, Piece] | None:
        """For parameters such as an equation's coefficients, with a product for each entry."""
        if not positions:
            return {}
        params = [self._parameters.tensors[at] for at in positions]
        seed = self._residuals.new_zeros(self._count, requires_grad=True)
        try:
            with torch.enable_grad():
                pulled = self._backward(seed, params, create_graph=True)
                flat = torch.cat([piece.reshape(-1).to(seed.dtype) for piece in pulled])
            columns = self._stacked(
                lambda unit: torch.autograd.grad(flat, seed, unit.to(flat), retain_graph=True)[0],
                len(flat),
            )
        except RuntimeError:
            return None  # there is no double backward; a real fault comes up again
        pieces = columns.T.to(self._parameters.dtype).split_with_sizes(
            [param.numel() for param in params], 1
        )
        return dict(zip(positions, pieces, strict=True))

    def _agrees(self, pieces: Mapping[int, Piece], probe: Tensor, expected: Tensor) -> bool:
        """Tensor by tensor, so that a large gradient cannot hide a wrong small one."""
        wanted = expected.split_with_sizes(self._parameters.sizes)
        missed = [
            own - transposed_times(pieces[at], probe) if at in pieces else own
            for at, own in enumerate(wanted)
        ]
        errors, sizes = _private.norms(missed), _private.norms(list(wanted))
        rounding = self._epsilon**0.5 * sizes + 100 * self._epsilon * sizes.max()
        return bool((errors <= rounding).all())

    def _pulled_back(self, seed: Tensor) -> Tensor:
        return self._parameters.flatten(self._backward(seed, self._parameters.tensors))

    def _backward(
        self, seed: Tensor, inputs: Sequence[Any], create_graph: bool = False
    ) -> Sequence[Any]:
        seed = seed.to(self._residuals.dtype).view(self._residuals.shape)
        return torch.autograd.grad(
            self._residuals, inputs, seed, True, create_graph=create_graph, allow_unused=True
        )


def _joined_sizes(residuals: Tensor) -> Iterator[list[int]]:
    """Of the parts that a `cat` may have made the residuals from, such as values and slopes."""
    for node in graph.in_order([residuals.grad_fn]):
        if node.name() == "CatBackward0":
            parts = [
                m.shape
                for one, at in node.next_functions
                if one
                for m in _private.results(one)[at : at + 1]
            ]
            sizes = [math.prod(shape) for shape in parts if math.prod(shape)]
            if sum(sizes) == residuals.numel() and len(sizes) <= _MOST_PASSES:
                yield sizes


def _diagonals(indices: Tensor, rows: Collection[int]) -> Iterator[list[Tensor]]:
    """For residuals that pair each row of one network with each of another, as a DeepONet's do.

    Along a diagonal of the pairs, no row comes up twice.
    """
    for first, second in product(sorted(rows, reverse=True), repeat=2):
        if min(first, second) > 1 and len(indices) % (first * second) == 0:
            grid = indices.view(first, second, -1)
            grid = grid if first <= second else grid.transpose(0, 1)
            shifted = (grid.roll(-shift, 1).diagonal() for shift in range(grid.shape[1]))
            yield [members for diagonal in shifted for members in diagonal]
