"""Saved state is declared, and its keys are the checkpoint format."""

import ast
import inspect
import json
from pathlib import Path

import pytest
import torch

from tests.checkpoints.test_released_checkpoints import FORMS, started
from torchsosp._state import Stateful, declare, rollback_on_error

KEYS = Path(__file__).parent / "checkpoints" / "saved" / "keys.json"


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


def public_attributes(cls):
    """All that the class's source assigns, so that a rare branch counts too."""
    return {
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(cls)))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if ast.unparse(node.value) == "self" and not node.attr.startswith("_")
    }


def test_every_public_attribute_is_declared():
    ours = [cls for cls in descendants(Stateful) if cls.__module__.startswith("torchsosp.")]
    forgotten = {cls: public_attributes(cls) - set(cls._saved.values()) for cls in ours}
    assert ours and not {cls: names for cls, names in forgotten.items() if names}


def paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = (paths(item, f"{prefix}{key}.") or {prefix + key} for key, item in value.items())
    return set().union(*nested)


def current_keys():
    keys = {}
    for form in FORMS:
        _, optimizer, closure = started(form)
        optimizer.step(closure)
        saved = optimizer.state_dict()["state"]["torchsosp"]
        keys.setdefault(saved["algorithm"], set()).update(paths(saved["method"]))
        keys.setdefault("record", set()).update(paths({**saved, "method": 0, "stats": 0}))
    return {name: sorted(found) for name, found in sorted(keys.items())}


def test_the_keys_are_pinned():
    """Changing a key takes a migration. With that written, run this module to pin the new ones."""
    assert current_keys() == json.loads(KEYS.read_text())


class Counter(Stateful):
    _saved = declare("count")

    def __init__(self):
        self.count = 0


class Nested(Counter):
    _saved = declare(part="_inner")

    def __init__(self):
        super().__init__()
        self._inner = Counter()


def test_keys_are_inherited_and_need_not_match_their_attributes():
    nested = Nested()
    assert nested.state_dict() == {"count": 0, "part": {"count": 0}}
    nested.load_state_dict({"count": 1, "part": {"count": 2}}, torch.clone)
    assert (nested.count, nested._inner.count) == (1, 2)


def test_rollback_follows_the_declaration():
    nested = Nested()
    with pytest.raises(KeyboardInterrupt), rollback_on_error(nested):
        nested.count = nested._inner.count = 5
        raise KeyboardInterrupt
    assert (nested.count, nested._inner.count) == (0, 0)


if __name__ == "__main__":
    KEYS.write_text(json.dumps(current_keys(), indent=1) + "\n")
