"""State that can be rolled back after a fault, saved as plain data and loaded again."""

from __future__ import annotations

import _signal as signal  # type: ignore[import-not-found]  # `signal` wraps it in slow enums
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

from torch import Tensor

_NESTED = "_nested_names"  # where an object remembers which of its attributes are `Stateful`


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

    They hold tensors, numbers, strings, None, lists and dicts of those, or a named tuple or another
    `Stateful` object, which exists from construction on. Until nothing more can fail, state is
    replaced and never changed in place, so that a shallow copy is a full snapshot.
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


class rollback_on_error:
    """Puts `roots` and all that is nested in them back if the block raises, Ctrl-C included."""

    def __init__(self, *roots: Stateful) -> None:
        self._parts = list(roots)
        for part in self._parts:  # it grows
            attributes = part.__dict__
            if (names := attributes.get(_NESTED)) is None:
                saved = part._saved.values()
                names = [name for name in saved if isinstance(getattr(part, name), Stateful)]
                attributes[_NESTED] = names
            if names:
                self._parts.extend([getattr(part, name) for name in names])

    def __enter__(self) -> None:
        self._snapshots = [part.__dict__.copy() for part in self._parts]

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            for part, attributes in zip(self._parts, self._snapshots, strict=True):
                part.__dict__ = attributes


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


def _plain(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.state_dict()
    if hasattr(value, "_asdict"):
        return _plain(value._asdict())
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
    if hasattr(current, "_asdict"):
        return type(current)(**_loaded(None, saved, convert))
    if isinstance(saved, dict):
        return {key: _loaded(None, item, convert) for key, item in saved.items()}
    if isinstance(saved, list):
        return [_loaded(None, item, convert) for item in saved]
    return convert(saved) if isinstance(saved, Tensor) else saved
