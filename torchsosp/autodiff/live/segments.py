"""Products with second derivatives, from the double backward of one segment of a graph at a time.

A whole graph's double backward holds two or three times its activations. Here a sweep from the
weights to the outputs keeps only the activations' changes at the cuts, and a sweep back takes each
segment's share of the product.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import accumulate, count, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, get_gradient_edge, saved_tensors_hooks

from torchsosp import _private
from torchsosp.autodiff.evaluation import Product
from torchsosp.autodiff.live import lean
from torchsosp.autodiff.parameters import FlatParameters, Pieces, real

Edge = tuple[Any, int]  # a node, and which of its results
Flows = dict[Edge, Tensor]

_FEWEST_BYTES = 2**21  # of the activations: below this, the second sweep's time matters more
_VIEWS = ("View", "UnsafeView", "TBack", "Transpose", "Permute", "Split", "Slice", "Expand")


class _Segment(NamedTuple):
    nodes: list[Any]
    results: list[Edge]  # those that later segments or the outputs take
    inputs: list[Edge]  # from earlier segments
    weights: list[int]  # positions among the parameters


def of(outputs: Sequence[Tensor], nodes: Sequence[Any], own: FlatParameters) -> Segments | None:
    """None if the activations are too small to matter."""
    least = max(_FEWEST_BYTES, own.size * own.dtype.itemsize // 4)
    inner = [node for node in nodes if not hasattr(node, "variable")]
    if sum(map(_made, inner)) < least or any(x.is_leaf and x.requires_grad for x in outputs):
        return None
    return Segments(outputs, _forward_order(inner), own)


class Segments:
    def __init__(self, outputs: Sequence[Tensor], order: list[Any], own: FlatParameters) -> None:
        self._outputs, self._parameters = outputs, own
        self._ends: list[Edge] = [(one.grad_fn, one.output_nr) for one in outputs]
        self._custom = [node for node in order if isinstance(node, BackwardCFunction)]
        place = {node: at for at, node in enumerate(order)}
        positions = {id(tensor): at for at, tensor in enumerate(own.tensors)}
        last = {e: at for at, n in enumerate(order) for e in n.next_functions if e[0] in place}
        last |= {edge: len(order) for edge in self._ends if edge[0] in place}
        self._segments = []
        for start, stop in pairwise(_cuts(order, place, last)):
            edges = dict.fromkeys(edge for n in order[start:stop] for edge in n.next_functions)
            leaves = (id(node.variable) for node, _ in edges if hasattr(node, "variable"))
            results = [e for e, used in last.items() if start <= place[e[0]] < stop <= used]
            inputs = [edge for edge in edges if place.get(edge[0], start) < start]
            weights = [positions[leaf] for leaf in leaves if leaf in positions]
            self._segments.append(_Segment(order[start:stop], results, inputs, weights))

    def changes(self, direction: Sequence[Tensor]) -> list[Tensor]:
        """Of the outputs, along a `direction` for each parameter."""
        return self._of_outputs(self._ascent(self._segments, direction))

    def gradient(self, seeds: Pieces) -> Tensor:
        """Of Σ seeds · outputs. Unlike one pass's, its pieces are never all held beside it."""

        def share(segment: _Segment, slopes: Flows) -> Pieces:
            pairs, inputs = _taken(slopes, segment.results), self._inputs(segment)
            return _grad(pairs, inputs, retain_graph=True)

        return self._descent(self._seeded(seeds), share)

    def hessian(self, seeds: Pieces, stiffness: Product | None, flat: Tensor) -> Tensor:
        """Of the same sum, plus JᵀDJ for the last output, times the direction `flat`."""
        direction, slopes = self._parameters.cast(flat), self._seeded(seeds)
        changes = self._ascent(self._segments[: None if stiffness else -1], direction)
        force = None if stiffness is None else stiffness(self._of_outputs(changes)[-1])

        def share(segment: _Segment, bends: Flows) -> Pieces:
            for edge in segment.results:
                changes.pop(edge, None)
            pulled = self._pulled(segment, _taken(slopes, segment.results), curved=True)
            for edge, slope in zip(segment.inputs, pulled, strict=False):
                _add(slopes, edge, None if slope is None else slope.detach())
            pairs = _paired(pulled, _along(segment, changes, direction))
            del pulled
            pairs += _taken(bends, segment.results)
            return _grad(pairs, self._inputs(segment), retain_graph=True)

        return self._descent(self._seeded([None, force]), share)

    def _seeded(self, seeds: Pieces) -> Flows:
        flows: Flows = {}
        for edge, seed in zip(self._ends, seeds, strict=True):
            _add(flows, edge, seed)
        return flows

    def _descent(self, flows: Flows, share: Callable[[_Segment, Flows], Pieces]) -> Tensor:
        """Hands each segment's `share` on to earlier ones, and sums what reaches the weights."""
        own = self._parameters
        total = cache(lambda: own.zeros(own.size))  # not before the head's pass, which is the peak
        pieces = cache(lambda: own.split(total()))
        for segment in reversed(self._segments):
            with self._alone(segment):
                found = list(share(segment, flows))
            for at in reversed(segment.weights):
                if (part := found.pop()) is not None:
                    pieces()[at] += real(part.to_dense())
                del part
            for edge in reversed(segment.inputs):
                _add(flows, edge, found.pop())
        return total()

    def _ascent(self, segments: Sequence[_Segment], direction: Sequence[Tensor]) -> Flows:
        """Jᵀu is linear in u, so a backward pass through it gives products with J."""
        changes: Flows = {}
        for segment in segments:
            probes = [(GradientEdge(*edge), self._probe(edge)) for edge in segment.results]
            with self._alone(segment):
                along = _along(segment, changes, direction)
                pairs = _paired(self._pulled(segment, probes, curved=False), along)
            found = _grad(pairs, [probe for _, probe in probes])
            for edge, change in zip(segment.results, found, strict=True):
                _add(changes, edge, change)
        return changes

    def _probe(self, edge: Edge) -> Tensor:
        meta, device = _private.results(edge[0])[edge[1]], self._parameters.device
        return torch.zeros(meta.shape, dtype=meta.dtype, device=device, requires_grad=True)

    def _of_outputs(self, changes: Flows) -> list[Tensor]:
        pairs = zip(self._ends, self._outputs, strict=True)
        return [changes.get(edge, torch.zeros_like(output)) for edge, output in pairs]

    def _inputs(self, segment: _Segment) -> list[Any]:
        weights = (self._parameters.tensors[at] for at in segment.weights)
        return [*(GradientEdge(*edge) for edge in segment.inputs), *weights]

    def _pulled(self, segment: _Segment, seeds: list[Any], curved: bool) -> Pieces:
        """The segment's backward pass, with a graph that the next pass frees as it goes."""
        with ExitStack() as stack, torch.enable_grad():
            stack.callback(_private.forget_recomputed, segment.nodes)
            stack.enter_context(lean.twice_differentiable(segment.nodes, curved))
            # `retain_graph=False` would free the user's graph too. A custom node may read twice.
            if not any(isinstance(node, BackwardCFunction) for node in segment.nodes):
                stack.enter_context(saved_tensors_hooks(lambda x: [x.detach()], list.pop))
            found = _grad(seeds, self._inputs(segment), retain_graph=True, create_graph=True)
            return [g.to_dense() if g is not None and g.is_sparse else g for g in found]

    @contextmanager
    def _alone(self, segment: _Segment) -> Iterator[None]:
        """Autograd goes on through one input if another lies below it, as a tied weight does."""

        def nothing(gradients: Sequence[Any], *_: Any) -> Any:
            return (None,) * len(gradients)

        with ExitStack() as stack:
            stack.callback(_private.forget_recomputed, segment.nodes)
            for node in {node for node, _ in segment.inputs}:
                stack.callback(node.register_prehook(nothing).remove)
            for node in set(self._custom).difference(segment.nodes):  # they make zeros of nothing
                stack.callback(node.register_hook(nothing).remove)
            yield


def _grad(pairs: list[Any], inputs: list[Any], **options: bool) -> Pieces:
    """`pairs` are edges with their seeds."""
    if not (pairs and inputs):
        return [None] * len(inputs)
    roots, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(roots, inputs, seeds, allow_unused=True, **options)


def _along(segment: _Segment, changes: Flows, direction: Sequence[Tensor]) -> Pieces:
    return [*map(changes.get, segment.inputs), *(direction[at] for at in segment.weights)]


def _paired(outputs: Pieces, seeds: Pieces) -> list[Any]:
    """An edge stands for each output, so that its memory can be freed.

    It is a view's edge, as in torch 2.6 an edge does not keep a custom function's node alive.
    """
    pairs = [(x, seed) for x, seed in zip(outputs, seeds, strict=True) if seed is not None]
    with torch.enable_grad():
        return [
            (get_gradient_edge(x if x.is_sparse else x.view_as(x)), seed)
            for x, seed in pairs
            if x is not None and x.requires_grad
        ]


def _taken(flows: Flows, edges: Sequence[Edge]) -> list[Any]:
    return [(GradientEdge(*edge), flows.pop(edge)) for edge in edges if edge in flows]


def _add(flows: Flows, edge: Edge, flow: Tensor | None) -> None:
    if flow is not None:
        flows[edge] = flows[edge] + flow if edge in flows else flow


def _bytes(meta: Any) -> int:
    return int(math.prod(meta.shape) * meta.dtype.itemsize)


def _made(node: Any) -> int:
    return 0 if node.name().startswith(_VIEWS) else sum(map(_bytes, _private.results(node)))


def _forward_order(nodes: Sequence[Any]) -> list[Any]:
    """As they were made. Each thread numbers its own, so the edges have the last word."""
    waiting, ties = Counter(p for node in nodes for p, _ in node.next_functions), count()

    def entry(node: Any) -> tuple[int, int, Any]:
        return -_private.NODE_NUMBER.get(node, int)(), next(ties), node

    ready, order, known = sorted(entry(n) for n in nodes if not waiting[n]), [], set(nodes)
    while ready:
        order.append(node := heapq.heappop(ready)[2])
        for parent, _ in node.next_functions:
            waiting[parent] -= 1
            if parent in known and not waiting[parent]:
                heapq.heappush(ready, entry(parent))
    return order[::-1]


def _cuts(order: Sequence[Any], place: dict[Any, int], last: dict[Edge, int]) -> list[int]:
    """Where segments start and end, so that the cuts and the largest segment hold the least."""
    steps, end = [0] * (len(order) + 2), len(order)
    for (node, slot), used in last.items():
        size = _bytes(_private.results(node)[slot])
        steps[place[node] + 1] += size
        steps[used + 1] -= size
    crossing, made = list(accumulate(steps)), [0, *accumulate(map(_made, order))]

    def within(most: float) -> list[int]:
        cuts = [0]
        while made[end] - made[start := cuts[-1]] > most and start + 1 < end:
            stop = start + 1
            while made[stop + 1] - made[start] <= most:
                stop += 1
            # The narrowest place for what it gains, such as the stream between two blocks.
            places = range(stop, start, -1)
            cuts.append(min(places, key=lambda at: crossing[at] / (made[at] - made[start] + 1)))
        return [*cuts, end]

    def held(cuts: list[int]) -> float:
        largest = max(made[stop] - made[start] for start, stop in pairwise(cuts))
        return sum(crossing[at] for at in cuts) + largest

    cuts, kept = min((within(made[end] / 1.4**power) for power in range(16)), key=held), [0]
    for cut, stop in pairwise(cuts[1:]):
        # A cut holds a change and a gradient, so one through the logits would cost memory.
        if 2 * crossing[cut] < min(made[cut] - made[kept[-1]], made[stop] - made[cut]):
            kept.append(cut)
    return [*kept, end]
