"""What in a user's graph stands in the way of backward passes besides the user's own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchsosp import _private
from torchsosp.autodiff.live.custom_functions import COMPILED, on_copies

Found = TypeVar("Found")

REENTRANT = "CheckpointFunctionBackward"
SELECTIVE = "selective checkpointing keeps its results for one pass"
_REASONS = {
    REENTRANT: "reentrant checkpointing runs its own backward pass (pass use_reentrant=False)",
    "BackwardHookFunctionBackward": "a module's backward hook would see the extra passes",
}


def barriers(nodes: Iterable[Any], compiled: bool = False) -> dict[Any, str]:
    """The nodes that may run only once, each with the reason. `compiled` graphs may be such."""
    reasons = {**_REASONS, COMPILED: "the model is compiled"} if compiled else _REASONS
    found = {}
    for node in nodes:
        if reason := reasons.get(node.name()) or single_use(node):
            found[node] = reason
    return found


def single_use(node: Any) -> str | None:
    """Why what the node saved may be gone once it has been read."""
    hooks = _private.unpack_hooks(node)
    if hooks and _private.is_selectively_checkpointed(node):
        return SELECTIVE
    for hook in hooks:
        if not (getattr(hook, "__module__", None) or "").startswith("torch."):
            return "a saved-tensor hook, as for offloading, may hand each tensor back only once"
    function = _private.FUNCTION.get(node) if isinstance(node, BackwardCFunction) else None
    if getattr(function, "clear_saved_tensors_on_access", False):
        return "an autograd function frees its saved tensors as it reads them"
    return None


def read_each(nodes: Sequence[Any], read: Callable[[Any], Found]) -> list[Found]:
    """`read` may take each of a node's saved tensors once.

    It runs inside a backward pass, outside of which a checkpoint recomputes for every tensor.
    """
    found: list[Found] = []
    with torch.enable_grad():
        leaf = torch.zeros((), device="cpu", requires_grad=True)
        (root := leaf.clone()).register_hook(lambda _: found.extend(map(read, nodes)))
    try:
        root.backward()
    finally:
        _private.forget_recomputed(nodes)
    return found


def used_up(error: Exception) -> bool:
    return "selective activation checkpoint" in str(error)


def without_second_derivative(nodes: Iterable[Any]) -> str | None:
    """Why there is none, for the kernels that do not say so with a plain error."""
    for name in sorted({node.name() for node in nodes}):
        if name == COMPILED:
            return "the model is compiled"
        if name.startswith("FlexAttention"):
            return "flex_attention has no double backward"
    return None


@contextmanager
def unnoticed(nodes: Sequence[Any], params: Sequence[Tensor]) -> Iterator[None]:
    """With static_graph=True, DistributedDataParallel learns from the first pass that it sees."""
    with ExitStack() as stack:
        stack.enter_context(on_copies(nodes, params))
        for node in nodes:
            if node.name() == "_DDPSinkBackward":
                wrapper = _private.DDP_OWNER.require(node)()
                if wrapper.static_graph:
                    stack.enter_context(_private.DDP_FIRST_PASS_DONE.set_to(wrapper, True))
        try:
            yield
        except RuntimeError as error:
            if not used_up(error):
                raise
            raise RuntimeError(
                "This release of torch does not show where a graph has selective checkpointing, "
                "which the optimizer's own backward passes must avoid. Upgrade torch, or call "
                "checkpoint() without context_fn."
            ) from error


def refuse_opacus(params: Sequence[Tensor]) -> None:
    if any(hasattr(param, "grad_sample") for param in params):
        raise TypeError(
            "Opacus is refused: the optimizer measures each batch and its constraints without "
            "clipping or noise, which would void the privacy guarantee. Train with a torch.optim "
            "optimizer and a fixed penalty."
        )
