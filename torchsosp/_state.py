"""State that can be rolled back after a fault, saved as plain data and loaded again."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from torch import Tensor

_LEAVES = frozenset({Tensor, float, int, bool, str, type(None)})


def declare(keys: str = "", /, **renamed: str) -> dict[str, str]:
    """Checkpoint key → attribute.

    Args:
        keys: separated by spaces, each held by the attribute of the same name.
        renamed: `key="attribute"` for the others.
    """
    return {**{key: key for key in keys.split()}, **renamed}


class Stateful:
    """An object that declares its saved state, as in `_saved = declare("steps", reach="radius")`.

    A subclass adds to what its bases declare. The keys are the checkpoint format, and changing them
    takes a migration. The attributes are free to be renamed.

    They hold tensors, numbers, strings, None, lists, dicts and other `Stateful` objects. Nested
    objects exist from construction on. Until nothing more can fail, state is replaced and never
    changed in place, so that a shallow copy is a full snapshot.
    """

    _saved: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        declared = [vars(base).get("_saved", {}) for base in reversed(cls.__mro__)]
        cls._saved = {key: name for own in declared for key, name in own.items()}

    def state_dict(self) -> dict[str, Any]:
        return {key: _plain(getattr(self, name)) for key, name in self._saved.items()}

    def load_state_dict(self, state: dict[str, Any], convert: Callable[[Tensor], Tensor]) -> None:
        """Take over `state`, passing each of its tensors through `convert`."""
        differing = sorted(set(self._saved) ^ set(state))
        if differing:
            raise ValueError(
                f"The checkpoint lacks or adds {', '.join(differing)}: it is damaged, or was saved "
                "with other options. Build the optimizer as the one that saved it was built."
            )
        for key, name in self._saved.items():
            setattr(self, name, _loaded(getattr(self, name), state[key], convert))
        self._after_load()

    def _after_load(self) -> None:
        """Rebuild whatever is derived from the saved state."""


@contextmanager
def rollback_on_error(*roots: Stateful) -> Iterator[None]:
    """Put `roots` and all that is nested in them back if the block raises, Ctrl-C included."""
    snapshots: list[tuple[Stateful, dict[str, Any]]] = []
    _snapshot(roots, snapshots)
    try:
        yield
    except BaseException:
        _restore(snapshots)
        raise


@contextmanager
def tentative(*roots: Stateful) -> Iterator[None]:
    """Put `roots` back after the block in any case."""
    snapshots: list[tuple[Stateful, dict[str, Any]]] = []
    _snapshot(roots, snapshots)
    try:
        yield
    finally:
        _restore(snapshots)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits for the end of the block, as changes in place cannot be rolled back."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])


def _snapshot(values: Any, snapshots: list[tuple[Stateful, dict[str, Any]]]) -> None:
    for value in values:
        kind = type(value)
        if kind in _LEAVES:
            continue
        if kind is list:
            _snapshot(value, snapshots)
        elif kind is dict:
            _snapshot(value.values(), snapshots)
        elif isinstance(value, Stateful):
            snapshots.append((value, value.__dict__.copy()))
            _snapshot([getattr(value, name) for name in value._saved.values()], snapshots)


def _restore(snapshots: list[tuple[Stateful, dict[str, Any]]]) -> None:
    for part, attributes in snapshots:
        part.__dict__ = attributes


def _plain(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach().clone()
    # NumPy's floats are floats too, but `weights_only=True` refuses them.
    return value.item() if hasattr(value, "item") else value


def _loaded(current: Any, saved: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(current, Stateful):
        current.load_state_dict(saved, convert)
        return current
    if isinstance(saved, dict):
        old = current if isinstance(current, dict) else {}
        return {key: _loaded(old.get(key), item, convert) for key, item in saved.items()}
    if isinstance(saved, list):
        olds = dict(enumerate(current)) if isinstance(current, list) else {}
        return [_loaded(olds.get(i), item, convert) for i, item in enumerate(saved)]
    return convert(saved) if isinstance(saved, Tensor) else saved
