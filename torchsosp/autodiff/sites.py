"""The places in a graph where weights meet samples.

A weight is a parameter, or anything computed from parameters alone. The operation that uses it has
a row for each sample, and the weight's gradient is a sum over those rows. A `Site` gives the terms.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.row_block import require_room

Edge = tuple[Any, int]  # a node, and one of its results

_FEW = 8  # entries, such as an equation's coefficients: a product for each always works
_OPERANDS = {  # the other one, by a product's node and the weight's place in it
    ("AddmmBackward0", 2): _private.SAVED_LEFT,
    **{(name, 1): _private.SAVED_SELF for name in ("MmBackward0", "BmmBackward0")},
    **{(name, 0): _private.SAVED_RIGHT for name in ("MmBackward0", "BmmBackward0")},
    # MPS has kernels of its own for a linear layer and for its backward pass.
    ("LinearBackward0", 1): _private.SAVED_INPUT,
    ("LinearBackwardBackward0", 2): _private.SAVED_UPSTREAM,
}
_PRODUCTS = {name for name, _ in _OPERANDS}
_BIASES = {("AddmmBackward0", 0), ("LinearBackward0", 2), ("ExpandBackward0", 0)}
_LOOKUPS = ("Embedding", "Index", "Gather")


class Site(NamedTuple):
    """One use of a weight. Both functions take the gradient that reaches `node`."""

    node: Any
    weight: Edge
    rows: int
    by_rows: Callable[[Tensor], Tensor]  # that gradient, with one row for each sample
    factors: Callable[[Tensor], tuple[Tensor, Tensor]]  # their rows' outer products are the terms


def find(
    residuals: Tensor, params: Sequence[Tensor]
) -> tuple[list[Site], dict[Edge, list[int]], list[int]]:
    """The sites, the parameters behind each weight, and those that have a use with no site."""
    positions = {id(param): at for at, param in enumerate(params)}
    nodes = graph.in_order([residuals.grad_fn])  # or sums would round anew in each run
    weights = _weights(nodes, positions)
    others = {at for at, param in enumerate(params) if param is residuals}
    others |= weights.get(residuals.grad_fn, set())
    sites, unusual = [], set[int]()
    for node in (one for one in nodes if one not in weights):
        for slot, (parent, result) in enumerate(node.next_functions):
            if parent not in weights:
                continue
            if (node.name(), slot) in _OPERANDS:
                site = _in_product(node, slot, (parent, result))
            else:
                site = _broadcast(node, slot, (parent, result))
            sites += [site] if site else []
            others |= set() if site else weights[parent]
            if site and not (node.name() in _PRODUCTS and hasattr(site.weight[0], "variable")):
                unusual |= weights[parent]
    if sum(params[at].numel() for at in unusual) <= _FEW:
        others |= unusual
    behind = {site.weight: sorted(weights[site.weight[0]] - others) for site in sites}
    return [site for site in sites if behind[site.weight]], behind, sorted(others)


def shape_of(edge: Edge) -> torch.Size:
    return torch.Size(_private.results(edge[0])[edge[1]].shape)


def _weights(nodes: Sequence[Any], positions: dict[int, int]) -> dict[Any, set[int]]:
    """The nodes that make weights, each with its parameters. A wrong guess only costs time."""
    users, found = defaultdict(list), dict[Any, set[int]]()
    for node in nodes:
        for parent, _ in node.next_functions:
            users[parent].append(node)
        if (at := positions.get(id(getattr(node, "variable", None)))) is not None:
            found[node] = {at}
    pending = list(found)
    while pending:
        for node in users[pending.pop()]:
            edges = [edge for edge in node.next_functions if edge[0] is not None]
            ready = node not in found and all(parent in found for parent, _ in edges)
            if ready and not _takes_samples(node, edges):
                found[node] = set().union(*(found[parent] for parent, _ in edges))
                pending.append(node)
    return found


def _takes_samples(node: Any, weights: Sequence[Edge]) -> bool:
    """An operand without a gradient may be data, or a constant such as a mask."""
    if not _private.results(node) or node.name().startswith(_LOOKUPS):
        return True
    shape, given = shape_of((node, 0)), [shape_of(edge) for edge in weights]
    if len(weights) < len(node.next_functions):
        return node.name() in _PRODUCTS or shape not in given
    return node.name().startswith(("Expand", "Repeat")) and shape.numel() > given[0].numel()


def _in_product(node: Any, slot: int, weight: Edge) -> Site | None:
    """A row's term is the outer product of its operand and its gradient, in each matrix."""
    if not _private.results(node) or (saved := _OPERANDS[node.name(), slot].get(node)) is None:
        return None
    matrices = len(saved) if node.name() == "BmmBackward0" else 1
    on_left = slot == 0  # then the samples are columns
    output_first = on_left or node.name() == "LinearBackward0"
    while _transposes(weight[0]):
        weight, output_first = weight[0].next_functions[0], not output_first

    def by_rows(tensor: Tensor) -> Tensor:
        tensor = tensor.mT if on_left else tensor
        rows = tensor.transpose(0, 1) if matrices > 1 else torch.atleast_2d(tensor).flatten(0, -2)
        return rows.flatten(1)

    operand = by_rows(saved.detach())

    def factors(gradient: Tensor) -> tuple[Tensor, Tensor]:
        left, right = (by_rows(gradient), operand)[:: 1 if output_first else -1]
        if matrices == 1:
            return left, right
        require_room(len(left) * shape_of(weight).numel())
        left, right = (one.unflatten(1, (matrices, -1)) for one in (left, right))
        return _whole(left[..., None] * right[..., None, :])

    return Site(node, weight, len(operand), by_rows, factors)


def _broadcast(node: Any, slot: int, weight: Edge) -> Site | None:
    """The weight is repeated along the first dimensions of the result, as a bias or a scale is."""
    if len(results := _private.results(node)) != 1 or not callable(node):
        return None
    output, own = shape_of((node, 0)), list(shape_of(weight))
    while own[:1] == [1]:
        own.pop(0)
    leading = len(output) - len(own)
    if leading < 1 or any(n not in (1, m) for n, m in zip(own, output[leading:], strict=True)):
        return None
    rows, rest = math.prod(output[:leading]), output[leading:]

    def terms(gradient: Tensor) -> Tensor | None:
        """Autograd sums over what was broadcast only after it has called the node."""
        if (node.name(), slot) in _BIASES:
            return gradient
        with torch.no_grad():
            found = node(gradient)
        return cast(Tensor | None, found[slot] if isinstance(found, tuple) else found)

    def by_rows(gradient: Tensor) -> Tensor:
        return gradient.reshape(rows, rest.numel())

    def factors(gradient: Tensor) -> tuple[Tensor, Tensor]:
        return _whole(cast(Tensor, terms(gradient)).reshape(rows, *rest).sum_to_size(rows, *own))

    tried = terms(torch.zeros(output, dtype=results[0].dtype, device=results[0].device))
    fused = tried is None or tried.shape != output  # the kernel has summed them itself
    return None if fused else Site(node, weight, rows, by_rows, factors)


def _whole(terms: Tensor) -> tuple[Tensor, Tensor]:
    return terms.reshape(len(terms), -1), terms.new_ones(len(terms), 1)


def _transposes(node: Any) -> bool:
    """Whether it swaps the sides of a matrix."""
    if node.name() == "TransposeBackward0":
        return [len(result.shape) for result in _private.results(node)] == [2]
    return bool(node.name() == "TBackward0")
