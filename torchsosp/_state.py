"""State that can be rolled back after a fault, saved as plain data and loaded again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

_LEAVES = frozenset({Tensor, float, int, bool, str, type(None)})


class Stateful:
    """An object whose attributes without a leading underscore are its saved state.

    They hold tensors, numbers, strings, None, lists, dicts and other `Stateful` objects, and their
    names are the checkpoint format. Nested objects exist from construction on. State is replaced
    and never changed in place, so that a shallow copy is a full snapshot.
    """

    def state_dict(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in self._saved()}

    def load_state_dict(self, state: dict[str, Any], convert: Callable[[Tensor], Tensor]) -> None:
        """Take over `state`, passing each of its tensors through `convert`."""
        differing = sorted({name for name, _ in self._saved()} ^ set(state))
        if differing:
            raise ValueError(
                f"The checkpoint lacks or adds {', '.join(differing)}: it is damaged, or was saved "
                "with other options. Build the optimizer as the one that saved it was built."
            )
        for name, saved in state.items():
            setattr(self, name, _loaded(getattr(self, name, None), saved, convert))
        self._after_load()

    def _after_load(self) -> None:
        """Rebuild whatever is derived from the saved state."""

    def _saved(self) -> list[tuple[str, Any]]:
        return [item for item in vars(self).items() if item[0][0] != "_"]


@contextmanager
def rollback_on_error(*roots: Stateful) -> Iterator[None]:
    """Put `roots` and all that is nested in them back if the block raises, Ctrl-C included."""
    snapshots: list[tuple[Stateful, dict[str, Any]]] = []
    _snapshot(roots, snapshots)
    try:
        yield
    except BaseException:
        for part, attributes in snapshots:
            part.__dict__ = attributes
        raise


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
            attributes = value.__dict__.copy()
            snapshots.append((value, attributes))
            nested = [v for k, v in attributes.items() if type(v) not in _LEAVES and k[0] != "_"]
            if nested:
                _snapshot(nested, snapshots)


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
