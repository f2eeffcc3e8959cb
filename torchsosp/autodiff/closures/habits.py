"""What closures do for Adam that cannot have its effect here, and what to say about it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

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


def in_graph(
    outputs: Sequence[Tensor], params: Sequence[Tensor], began: int, backward: bool
) -> list[str]:
    """`began` is autograd's count of nodes when the closure was called."""
    own, nodes = {id(param) for param in params}, graph.nodes(outputs)
    older = [n for n in nodes if _number(n) < began and not n.name().startswith(VIEWS)]
    stale = own & graph.leaves(graph.below(older))
    others = backward and graph.leaves(nodes) - own
    return [_OUTSIDE] * bool(stale) + [_OTHERS] * bool(others)


def node_count() -> int:
    return int(_private.NODE_COUNT.get(default=lambda: 0)())


def _number(node: Any) -> float:
    return float(_private.NODE_NUMBER.get(node, lambda: math.inf)())
