"""The Jacobian of many residuals in a few backward passes through the user's own graph.

A product with a weight has a row for each sample, also inside the user's `autograd.grad`. If each
such row feeds one residual of a pass, its input and its gradient give that residual's derivative.
Nothing in a graph says whether that is so. Hence each guess is checked with a random probe.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.row_block import (
    Piece,
    RowBlock,
    TooLargeError,
    require_room,
    summed_by_row,
    transposed_times,
)

Stacker = Callable[[Callable[[Tensor], Tensor], int], Tensor]  # a product with each unit vector

_MOST_PASSES = 32  # for a guess at how several outputs of each sample were joined
_OPERANDS = {  # the other one, by a product's node and the weight's place in it
    ("AddmmBackward0", 2): _private.SAVED_LEFT,
    ("MmBackward0", 1): _private.SAVED_SELF,
    ("MmBackward0", 0): _private.SAVED_RIGHT,
    # MPS has kernels of its own for a linear layer and for its backward pass.
    ("LinearBackward0", 1): _private.SAVED_INPUT,
    ("LinearBackwardBackward0", 2): _private.SAVED_UPSTREAM,
}
_BIASES = {("AddmmBackward0", 0), ("AddBackward0", 0), ("AddBackward0", 1), ("LinearBackward0", 2)}


class _Site(NamedTuple):
    """One use of a parameter. A row's share in its gradient is an outer product, or a bias's."""

    node: Any
    position: int  # among the parameters
    rows: int
    operand: Tensor | None  # the product's other one, with a row for each sample
    by_columns: bool = False  # the weight is on the left, so the samples are columns
    transposed: bool = False  # the parameter's rows go with the output, not with the operand

    def by_rows(self, gradient: Tensor) -> Tensor:
        width = gradient.numel() // max(1, self.rows)
        return gradient.T if self.by_columns else gradient.reshape(self.rows, width)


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
        sites, others = _sites(self._residuals, parameters.tensors)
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

    def _guesses(self, sites: Sequence[_Site]) -> Iterator[_Guess]:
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

    def _guessed(self, guess: _Guess, sites: Sequence[_Site]) -> dict[int, Piece]:
        self._require_passes(len(guess.passes))
        products: dict[int, list[Sequence[Tensor]]] = defaultdict(list)
        for members in guess.passes if sites else ():
            for position, *found in self._products(members, guess.numbered, sites):
                products[position].append(found)
        pieces: dict[int, Piece] = {}
        for position, own in products.items():
            rows, left, right = map(torch.cat, zip(*own, strict=True))
            if len(rows):
                pieces[position] = summed_by_row(self._count, rows, left, right)
                require_room(sum(one.numel() for one in pieces.values() if isinstance(one, Tensor)))
        return pieces

    def _products(
        self, members: Tensor, numbered: bool, sites: Sequence[_Site]
    ) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """For each site: its parameter, the residuals that its rows feed, and two factors."""
        parameters, numbers = (
            self._parameters,
            torch.arange(1, len(members) + 1).to(self._residuals),
        )
        gradients = self._gradients(sites, members, torch.ones_like(numbers))
        multiples = self._gradients(sites, members, numbers) if numbered else {}
        for site in sites:
            if site.node not in gradients:
                continue
            gradient = site.by_rows(gradients[site.node])
            factors = _factors(site, gradient.to(parameters.dtype), parameters.sizes[site.position])
            if not numbered:
                yield site.position, members, *factors
                continue
            squares = gradient.square().sum(1)
            ratios = (site.by_rows(multiples[site.node]) * gradient).sum(1) / squares
            fed = ratios.nan_to_num_(1.0).round_().clamp_(1, len(members)).long() - 1
            used = gradient.any(1).nonzero()[:, 0]
            yield site.position, members[fed[used]], factors[0][used], factors[1][used]

    def _gradients(
        self, sites: Sequence[_Site], members: Tensor, seeds: Tensor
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
            self._backward(
                seed, [self._parameters.tensors[at] for at in {s.position for s in sites}]
            )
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
        self, seed: Tensor, inputs: Sequence[Tensor], create_graph: bool = False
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


def _factors(site: _Site, gradient: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Two matrices whose rows' outer products are each row's share, in the parameter's order."""
    if site.operand is None:
        return gradient.reshape(len(gradient), -1, size).sum(1), torch.ones_like(gradient[:, :1])
    operand = site.operand.detach().to(gradient.dtype)
    return (gradient, operand) if site.transposed else (operand, gradient)


def _sites(residuals: Tensor, params: Sequence[Tensor]) -> tuple[list[_Site], list[int]]:
    """The uses of the parameters that have only known ones, and the positions of the others."""
    positions = {id(param): at for at, param in enumerate(params)}
    sites, others = [], {at for at, param in enumerate(params) if param is residuals}
    for node in graph.in_order([residuals.grad_fn]):  # or sums would round anew in each run
        if _transposes(node) and node is not residuals.grad_fn:
            continue
        for slot, (parent, _) in enumerate(node.next_functions):
            flipped = False
            while parent is not None and _transposes(parent):
                parent, flipped = parent.next_functions[0][0], not flipped
            if (at := positions.get(id(getattr(parent, "variable", None)))) is not None:
                site = _site(node, slot, at, params[at].shape, flipped)
                sites += [site] if site else []
                others |= set() if site else {at}
    return [site for site in sites if site.position not in others], sorted(others)


def _transposes(node: Any) -> bool:
    """Whether it swaps the sides of a matrix."""
    if node.name() == "TransposeBackward0":
        return [len(result.shape) for result in _private.results(node)] == [2]
    return bool(node.name() == "TBackward0")


def _site(node: Any, slot: int, at: int, shape: torch.Size, flipped: bool) -> _Site | None:
    name, results = node.name(), _private.results(node)
    linear = name == "LinearBackward0"  # it transposes the weight, and takes any leading dimensions
    if results and (name, slot) in _OPERANDS and len(shape) == 2:
        if (operand := _OPERANDS[name, slot].get(node)) is None:
            return None
        by_columns = slot == 0
        operand = operand.T if by_columns else torch.atleast_2d(operand).flatten(0, -2)
        return _Site(node, at, len(operand), operand, by_columns, flipped != (by_columns or linear))
    if results and (name, slot) in _BIASES:
        output = results[0].shape
        output = (math.prod(output[:-1]), *output[-1:]) if linear else output
        if len(output) > 1 and math.prod(shape) == output[-1] == math.prod(shape[-1:]):
            return _Site(node, at, output[0], None)
    return None
