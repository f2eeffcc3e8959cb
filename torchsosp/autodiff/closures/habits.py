"""What closures do for Adam that cannot have its effect here, and what to say about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torchsosp import _private
from torchsosp.autodiff import graph

_LOOP = "With SCPD or StochasticBarrierAL, call backward() on optimizer.constrain(loss)."
# A view of a weight follows the weight, so it may be made once.
VIEWS = (
    *("View", "TBackward", "Transpose", "Permute", "Select", "Slice", "Expand", "Squeeze"),
    *("Unsqueeze", "Alias", "AsStrided", "Split", "Unbind", "Diagonal"),
)

EDITED = (
    "The closure changes the weights in place, but this step overwrites them. Keep them within "
    "bounds with a set such as Box, or edit them between steps."
)
READS_GRADIENT = (
    "The closure uses .grad after backward(), but the optimizer takes its own derivatives: .grad "
    f"stays empty, and edits to it have no effect. {_LOOP}"
)
_OUTSIDE = (
    "Part of the forward pass was run outside the closure, so it does not follow the weights. Run "
    "all of it inside the closure, unless it is run anew before each step of SCPD or "
    "StochasticBarrierAL."
)
_OTHERS = (
    "backward() in the closure is skipped, so tensors outside this optimizer get no .grad. If "
    f"another optimizer trains them, give it a backward pass of its own. {_LOOP}"
)


class Before:
    """Made before a closure is called, to tell which parts of its graph were there already.

    Each thread numbers its own nodes, and a GPU has a thread for the closure's own derivatives. So
    a low number is not enough. A graph of that weight must have existed, and the node cannot rest
    on one that the closure made.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._own = {id(param) for param in params}
        self._in_use = {id(param) for param in params if _is_in_a_graph(param)}
        self._count = int(_private.NODE_COUNT.get(default=lambda: 0)())

    def habits(self, outputs: Sequence[Tensor], backward: bool) -> list[str]:
        nodes = graph.nodes(outputs)
        new = {n for n in nodes if n.next_functions and _number(n) >= self._count}
        taken = {one.grad_fn for one in outputs} | {p for n in new for p, _ in n.next_functions}
        older = graph.below(taken - graph.above(new, nodes))
        computed = graph.below(node for node in older if _computes(node))
        others = backward and graph.leaves(nodes) - self._own
        return [_OUTSIDE] * bool(self._in_use & graph.leaves(computed)) + [_OTHERS] * bool(others)


def _is_in_a_graph(param: Tensor) -> bool:
    """The node that accumulates its gradient lives only as long as some graph holds it."""

    def notes() -> Any:
        return get_gradient_edge(param).node.metadata

    notes()[__name__] = True
    return bool(notes().pop(__name__, False))


def _computes(node: Any) -> bool:
    return bool(node.next_functions) and not node.name().startswith(VIEWS)


def _number(node: Any) -> float:
    return float(_private.NODE_NUMBER.get(node, lambda: math.inf)())
