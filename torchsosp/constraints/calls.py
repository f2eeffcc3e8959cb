"""A constraint's call, and its way to the optimizer or audit that is listening."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch.utils.module_tracker import ModuleTracker

from torchsosp import _private
from torchsosp.constraints.checks import run_checks

if TYPE_CHECKING:
    from torchsosp.constraints.modules import Constraint


class Call(NamedTuple):
    """One call of a constraint. The `forward` of a `Tallied` constraint returns it.

    Attributes:
        value: smooth, with its graph.
        weight: how many samples stand behind each entry.
        entries: as `index=`.
        strict: the true value, if `value` only stands in for it.
        tally: a tensor, or a function that makes one. An audit passes those of all chunks to
            `quantities`.
        samples: each sample's value with its graph, if every sample has to meet the bound.
        inputs: tensors with a row for each sample, or a function that makes them. An audit looks
            at them for repeated data.
        counter: the counts behind a ready-made rate.
        checks: those of a ready-made constraint's data that have yet to run. They also cover
            `weight`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> class MeanAtMostOne(sosp.Inequality):
        ...     def forward(self, values):
        ...         return sosp.Call(values.mean() - 1, weight=len(values))
        >>> MeanAtMostOne()(torch.tensor([1.0, 2.0]))  # the caller gets only the value
        tensor(0.5000)
    """

    value: Any
    weight: Any = None
    entries: Any = None
    strict: Any = None
    tally: Any = None
    samples: Any = None
    inputs: Any = None
    counter: Any = None
    checks: Any = None


class Pending(NamedTuple):
    """A call outside any closure, which waits for the optimizer's `constrain`."""

    call: Call
    repeated: bool  # it replaced an earlier call


Listener = Callable[["Constraint", Call], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
# Not on the modules, as a tensor with a graph can be neither copied nor pickled.
_pending: WeakKeyDictionary[Constraint, Pending] = WeakKeyDictionary()
_accounted: WeakSet[Constraint] = WeakSet()  # given to an optimizer, or named in a warning
_unlisted: WeakSet[Constraint] = WeakSet()  # the others, once they have been called in training
_AUTOGRAD = ModuleTracker()  # never entered: it only tells whether a backward pass is running


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def translating(translate: Callable[[Constraint, Call], tuple[Constraint, Call]]) -> Iterator[None]:
    """Inside a closure, the listener hears what `translate` makes of each call."""
    listener = _listener.get() or _keep_pending
    with listening(lambda constraint, call: listener(*translate(constraint, call))):
        yield


def is_listening() -> bool:
    """Whether an optimizer or a certificate is calling a closure."""
    return _listener.get() is not None


def take_pending(constraint: Constraint) -> Pending | None:
    return _pending.pop(constraint, None)


def note_listed(constraints: Iterable[Constraint]) -> None:
    """An optimizer got these. Earlier calls of others may be for one that is yet to be built."""
    _accounted.update(constraints)
    _unlisted.clear()


def take_unlisted() -> list[str]:
    """The names of constraints that were called in vain. Each comes up once."""
    if not _unlisted:
        return []
    note_listed(found := list(_unlisted))
    return sorted(constraint.name for constraint in found)


@_private.outside_compile  # a compiled model must hand over real tensors
def record(constraint: Constraint, call: Call) -> Any:
    """Hands the call to the listener, or keeps it for `constrain`. Returns its value."""
    call = constraint._signed_call(call)
    listener = _listener.get()
    # Otherwise the call is an evaluation, or a checkpoint's repeat during a backward pass.
    recorded = listener is not None or (torch.is_grad_enabled() and not _AUTOGRAD.is_bw)
    awaited = listener is not None or (recorded and constraint in _accounted)
    if call.checks and (call.value.is_cpu or not awaited):  # else they share the optimizer's wait
        run_checks(call.checks)
    if recorded:
        vars(constraint)["_called_limits"] = constraint._stored_limits
        (listener or _keep_pending)(constraint, call)
    return call.value


def _keep_pending(constraint: Constraint, call: Call) -> None:
    _pending[constraint] = Pending(call, constraint in _pending)
    if constraint not in _accounted:
        _unlisted.add(constraint)
