"""Walks over autograd graphs."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchsosp import _private


def nodes(outputs: Iterable[Tensor]) -> set[Any]:
    return below(output.grad_fn for output in outputs)


def below(roots: Iterable[Any], barred: Container[Any] = ()) -> set[Any]:
    return set(in_order(roots, barred))


def in_order(roots: Iterable[Any], barred: Container[Any] = ()) -> list[Any]:
    """The same nodes, in an order that depends only on the graph."""
    found: dict[Any, None] = {}
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node is not None and node not in found and node not in barred:
            found[node] = None
            pending.extend(parent for parent, _ in node.next_functions)
    return list(found)


def above(roots: Iterable[Any], among: Iterable[Any]) -> set[Any]:
    """These nodes, and the others that were computed from them."""
    users = defaultdict(list)
    for node in among:
        for parent, _ in node.next_functions:
            users[parent].append(node)
    found = set(pending := list(roots))
    while pending:
        more = users.pop(pending.pop(), [])
        found.update(more)
        pending += more
    return found


def leaves(among: Iterable[Any]) -> set[int]:
    """The `id` of each tensor that these nodes accumulate a gradient for."""
    return {id(node.variable) for node in among if hasattr(node, "variable")}


def reaches(output: Tensor, tensors: Iterable[Tensor]) -> bool:
    return not leaves(nodes([output])).isdisjoint(map(id, tensors))


def largest_activation(among: Iterable[Any]) -> int:
    shapes = (meta.shape for node in among for meta in _private.results(node))
    return max(map(math.prod, shapes), default=1)


def coarsest_epsilon(outputs: Iterable[Tensor]) -> float:
    dtypes = {meta.dtype for node in nodes(outputs) for meta in _private.results(node)}
    return max((torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point), default=0.0)


def silence_nans(values: Iterable[Tensor], loss: Tensor) -> None:
    """Keep the NaN of an ignored entry, such as 0 / 0 for a missing group, out of derivatives.

    Its zero multiplier is not enough, as 0 / 0 comes up again in the backward pass. The part of
    the graph that the loss shares is left alone, so a real NaN there is still reported.
    """

    def cleaned(gradients: tuple[Tensor | None, ...], _: Any) -> tuple[Tensor | None, ...]:
        return tuple(g if g is None or g.is_sparse else g.where(g == g, 0) for g in gradients)

    for node in nodes(values) - nodes([loss]):
        node.register_hook(cleaned)


def custom_functions(outputs: Iterable[Tensor]) -> list[str]:
    """The names of the `torch.autograd.Function`s in the graph."""
    custom = (node for node in nodes(outputs) if isinstance(node, BackwardCFunction))
    return sorted({type(node).__name__.removesuffix("Backward") for node in custom})
