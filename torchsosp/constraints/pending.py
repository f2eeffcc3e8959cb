"""Constraint calls outside any closure, which wait for the optimizer's `constrain`."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import nn


class Pending(NamedTuple):
    call: Any
    repeated: bool  # it replaced an earlier call


# Not on the modules, as a tensor with a graph can be neither copied nor pickled.
_calls: WeakKeyDictionary[nn.Module, Pending] = WeakKeyDictionary()


def keep(constraint: nn.Module, call: Any) -> None:
    """Unless the call is an evaluation, or a checkpoint's repeat during a backward pass."""
    if torch.is_grad_enabled() and torch._C._current_graph_task_id() == -1:
        _calls[constraint] = Pending(call, constraint in _calls)


def take(constraint: nn.Module) -> Pending | None:
    return _calls.pop(constraint, None)
