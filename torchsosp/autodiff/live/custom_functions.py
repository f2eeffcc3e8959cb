"""Extra backward passes through autograd functions that were written for a single one."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from torchsosp import _private

COMPILED = "CompiledFunctionBackward"
_ENTRIES = "apply", "apply_boxed"  # what the engine calls on a node
_TRUSTED = "torch.distributed.", "torch.nn."


@contextmanager
def on_copies(nodes: Iterable[Any], params: Sequence[Tensor]) -> Iterator[None]:
    """Inside, each function's backward gets copies of what it saved, one function at a time.

    Fused kernels overwrite or free those tensors, often unseen by torch's version counters. Some
    add to `.grad` themselves, so that is set aside too.
    """
    custom = [node for node in nodes if _is_exposed(node)]
    with ExitStack() as stack:
        for node in custom:
            for entry in _ENTRIES:
                vars(node)[entry] = partial(_run, node, entry)
                stack.callback(vars(node).pop, entry)
        for param in params if custom else ():
            stack.callback(setattr, param, "grad", param.grad)
            param.grad = None
        yield


def _is_exposed(node: Any) -> bool:
    """A compiled graph refuses a second pass by itself, before it does any harm."""
    if node.name() == COMPILED or not isinstance(node, BackwardCFunction):
        return False
    trusted = _private.FUNCTION.get(node, object).__module__.startswith(_TRUSTED)
    return not (trusted or _ENTRIES[0] in vars(node))


def _run(node: Any, entry: str, *incoming: Any) -> Any:
    return getattr(type(node), entry)(_Context(node), *_copied(incoming, {}))


class _Context:
    """Stands in for a function's `ctx`."""

    def __init__(self, node: Any) -> None:
        self.__node = node
        self.__copies: dict[int, Any] = {}
        vars(self).update(_copied(vars(node), self.__copies))

    @cached_property
    def saved_tensors(self) -> Any:
        return _copied(self.__node.saved_tensors, self.__copies)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__node, name)


def _copied(value: Any, known: dict[int, Any]) -> Any:
    """Tensors and plain containers. Weights outlive a step, so no function can spoil those."""
    if id(value) in known:
        return known[id(value)][1]
    known[id(value)] = value, value  # holding it keeps its id from being used again
    found, kind = value, type(value)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        with torch.enable_grad():
            found = value.clone()
    elif kind in (list, tuple):
        found = kind(_copied(item, known) for item in value)
    elif kind is dict:
        found = {key: _copied(item, known) for key, item in value.items()}
    elif kind is SimpleNamespace or (is_dataclass(kind) and hasattr(value, "__dict__")):
        found = copy.copy(value)
        vars(found).update(_copied(vars(value), known))
    known[id(value)] = value, found
    return found
