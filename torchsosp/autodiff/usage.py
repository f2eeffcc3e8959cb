"""What a graph does with its weights, and about how much arithmetic that takes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchsosp import _private
from torchsosp.autodiff import graph
from torchsosp.autodiff.live.extra_passes import COMPILED, single_use

_PRODUCTS = ("Mm", "Addmm", "Bmm", "Baddbmm", "Linear", "GroupedMm")
_VIEWS = ("TB", "ToCopy", "Expand", "View")
_REARRANGING = (
    *_VIEWS,
    *("Transpose", "Permute", "Reshape", "UnsafeView", "Unsqueeze", "Clone"),
    *("Select", "Unbind", "Index"),
)
_INPUTS = {  # of a linear layer, and its weight's place in the node
    "AddmmBackward0": (_private.SAVED_LEFT, 2),
    "MmBackward0": (_private.SAVED_SELF, 1),
    "LinearBackward0": (_private.SAVED_INPUT, 1),
}
_HIDDEN_ROWS = 1024  # assumed of a compiled graph or a custom kernel, which cannot be looked into


class Use(NamedTuple):
    """Of one parameter."""

    table: bool  # its rows are looked up, and it is in no product
    features: float  # if it is a head, the root mean square of its input; else 0
    stacked: bool  # it holds several matrices, such as a layer's experts


class Work(NamedTuple):
    """The operations of the products, in a forward and a backward pass."""

    total: float
    half: float  # those in half precision


class Usage(NamedTuple):
    """The sets hold the `id` of weights."""

    work: Work
    looked_up: set[int]
    multiplied: set[int]
    heads: dict[int, float]  # in a product that no other follows, with its input's mean square
    stacked: set[int]


def of(outputs: Sequence[Tensor]) -> Usage:
    nodes = graph.nodes(outputs)
    products = {node: count for node in nodes if (count := _multiplications(node, node.name()))}
    layers = [node for node in products if _weights([node])]
    hidden = graph.below(parent for node in layers for parent, _ in node.next_functions)
    inner = _weights(node for node in layers if node in hidden)
    heads: dict[int, float] = {}
    for node in layers if inner else ():
        if node not in hidden and (features := _input(node)) is not None:
            square = float(features.detach().float().square().mean().nan_to_num(0, 0))
            for weight in _weights([node]) - inner:
                heads[weight] = max(square, heads.get(weight, 0.0))
    halves = filter(_in_half_precision, products)
    return Usage(
        work=Work(6.0 * sum(products.values()), 6.0 * sum(map(products.__getitem__, halves))),
        looked_up=_weights(node for node in nodes if node.name().startswith("Embedding")),
        multiplied=_weights(layers),
        heads=heads,
        stacked={weight for node in products for weight in _stacks(node)},
    )


def last_layer(loss: Tensor) -> Any:
    """The node of a product with a weight that no other such product follows, if there is one."""
    nodes = graph.in_order([loss.grad_fn])
    layers = [node for node in nodes if _multiplications(node, node.name()) and _weights([node])]
    hidden = graph.below(parent for node in layers for parent, _ in node.next_functions)
    return next((node for node in layers if node not in hidden), None)


def _multiplications(node: Any, name: str) -> int:
    """Those of the forward pass. Only the shapes of operands that have a gradient are known."""
    counted = name.startswith((*_PRODUCTS, "Convolution")) or "Rnn" in name
    if not (counted or isinstance(node, BackwardCFunction)):
        return 0
    if not (node.next_functions and (results := _private.results(node))):
        return 0
    output = results[0].shape
    operands = [
        None if parent is None else _private.results(parent)[at].shape
        for parent, at in node.next_functions
    ]
    if name.startswith(_PRODUCTS):
        left, right = operands[:2] if name.startswith("Linear") else operands[-2:]
        inner = left[-1] if left else right[-2] if right else 0
        return int(math.prod(output) * inner)
    if name.startswith("Convolution"):
        return int(math.prod(output) * math.prod(operands[1][1:])) if operands[1] else 0
    if "Rnn" in name or isinstance(node, BackwardCFunction):
        leaves = (p.variable for p, _ in node.next_functions if hasattr(p, "variable"))
        rows = math.prod(output[:-1]) if "Rnn" in name else _HIDDEN_ROWS
        return int(rows * sum(leaf.numel() for leaf in leaves if leaf.dim() > 1))
    return 0


def _in_half_precision(node: Any) -> bool:
    """A compiled graph may end in a float32 loss, so its saved activations tell."""
    compiled = node.name() == COMPILED and not single_use(node)
    found = [*_private.results(node), *(node.saved_tensors if compiled else ())]
    return any(one is not None and one.dtype in (torch.float16, torch.bfloat16) for one in found)


def _stacks(node: Any) -> Iterator[int]:
    """The weights of three dimensions whose matrices are operands of this product."""
    for parent, at in node.next_functions if node.name().startswith(_PRODUCTS) else ():
        leaf = _leaf(parent, _REARRANGING)
        if leaf is not None and leaf.dim() == 3:
            operand = _private.results(parent)[at].shape
            if sorted(operand[-2:]) == sorted(leaf.shape[1:]):
                yield id(leaf)


def _input(node: Any) -> Tensor | None:
    """Of a linear layer."""
    saved, place = _INPUTS.get(node.name(), (None, 0))
    if saved is None or _leaf(node.next_functions[place][0]) is None:
        return None
    return None if single_use(node) else saved.get(node)


def _weights(nodes: Iterable[Any]) -> set[int]:
    """The operands that are parameters."""
    leaves = (_leaf(parent) for node in nodes for parent, _ in node.next_functions)
    return {id(leaf) for leaf in leaves if leaf is not None}


def _leaf(node: Any, behind: tuple[str, ...] = _VIEWS) -> Tensor | None:
    while node is not None and node.name().startswith(behind):
        node = node.next_functions[0][0]
    return getattr(node, "variable", None)
