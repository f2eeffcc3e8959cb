"""The checkpoint format, and the checks that a checkpoint belongs to an optimizer."""

from __future__ import annotations

import copy
import inspect
import zlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsosp.autodiff.problem import Problem
from torchsosp.checkpoints.migrations import FORMAT_VERSION, require_readable, upgraded
from torchsosp.constraints.limited import Bound, sides
from torchsosp.method import Method
from torchsosp.sets.base import ParameterSet

KEY = "torchsosp"

_DECOUPLED = "decoupled_weight_decay"
_REMEDY = "Build the optimizer as the one that saved it was built."
DAMAGED = "The checkpoint is damaged: {}. Use an earlier one, or load only the model's weights."


def pack(problem: Problem, method: Method, record: dict[str, Any]) -> dict[str, Any]:
    packed = {
        "format_version": FORMAT_VERSION,
        **record,
        **_identity(problem, method),
        "dtype": str(problem.parameters.dtype),
        "bounds": [copy.deepcopy(list(c._stored_limits)) for c in problem.layout.constraints],
        "problem": problem.state_dict(),
        "method": method.state_dict(),
    }
    return sealed(packed)


def sealed(packed: dict[str, Any]) -> dict[str, Any]:
    return {**packed, "checksum": _checksum(packed)}


def check_groups(saved: Any, groups: list[dict[str, Any]], options: list[str]) -> None:
    if not isinstance(saved, list) or not all(
        isinstance(group, dict) and {"params", *options} <= set(group) for group in saved
    ):
        raise ValueError(DAMAGED.format("its parameter groups are incomplete"))
    sizes, own = ([len(group["params"]) for group in listed] for listed in (saved, groups))
    if sizes != own:
        raise ValueError(
            f"The checkpoint is for other parameters: its groups hold {sizes} tensors, and this "
            f"optimizer's hold {own}. {_REMEDY}"
        )


def check_inner(name: str | None, groups: list[dict[str, Any]], inner: Optimizer) -> None:
    """`name` is that of the saved class. Format 3 lacks it, and then the options must tell."""
    if name not in (None, type(inner).__name__):
        raise ValueError(mismatch("inner optimizer", name, type(inner).__name__))
    if name is not None:
        return
    # Schedulers and users add keys to the groups, so only those of some constructor count.
    classes = [cls for cls in vars(torch.optim).values() if isinstance(cls, type)]
    known = set(inner.defaults).union(*(inspect.signature(cls).parameters for cls in classes))
    for saved, own in zip(groups, inner.param_groups, strict=True):
        if isinstance(inner, torch.optim.Adam | torch.optim.AdamW):
            known.discard(_DECOUPLED)  # it tells Adam from AdamW, but torch 2.6 has no such option
            decoupled = own.get(_DECOUPLED, isinstance(inner, torch.optim.AdamW))
            if saved.get(_DECOUPLED, decoupled) != decoupled:
                raise ValueError(mismatch(_DECOUPLED, saved[_DECOUPLED], decoupled))
        if (theirs := sorted(known & set(saved))) != (ours := sorted(known & set(own))):
            raise ValueError(mismatch("inner optimizer's options", theirs, ours))


def take(state: Any, optimizer: str) -> dict[str, Any]:
    """The package's part of a `torch.optim` state in the current format, if the class matches."""
    saved = state.get(KEY) if isinstance(state, dict) else None
    if not isinstance(saved, dict):
        raise ValueError(
            f"This checkpoint was not saved by {optimizer}. Load only the model's weights from it."
        )
    require_readable(saved.get("format_version"))
    if saved.get("checksum") != _checksum(saved):
        raise ValueError(DAMAGED.format("an entry is missing, or has another shape or type"))
    if saved["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise ValueError(DAMAGED.format("its format version is unknown"))
    if saved["optimizer"] != optimizer:
        raise ValueError(
            f"The checkpoint was saved by {saved['optimizer']}, not by {optimizer}. {_REMEDY}"
        )
    return upgraded(saved)


def unpack(saved: dict[str, Any], problem: Problem, method: Method) -> None:
    for what, own in _identity(problem, method).items():
        if saved[what] != own:
            raise ValueError(mismatch(what, saved[what], own))
    convert = _converter(saved, problem)
    known = {block.position: block.shape for block in problem.layout.blocks}
    problem.load_state_dict(saved["problem"], convert)
    for block in problem.layout.blocks:
        if known.get(block.position, block.shape) != block.shape:
            raise ValueError(
                f"Constraint {block.name!r} has shape {block.shape} in the checkpoint, and "
                f"{known[block.position]} here. {_REMEDY}"
            )
    method.load_state_dict(saved["method"], convert)


def unpack_bounds(saved: dict[str, Any], problem: Problem) -> None:
    """Apart from `unpack`, as a pickle's constraints hold their own."""
    for constraint, bounds in zip(problem.layout.constraints, saved["bounds"] or (), strict=False):
        if constraint._fixed_sides and sides(bounds) != constraint._fixed_sides:
            what = f"bounds of {constraint.name!r}"
            raise ValueError(mismatch(what, list(sides(bounds)), list(constraint._fixed_sides)))
        pairs = zip(bounds, constraint._stored_limits, strict=True)
        constraint._store_limits(*(_beside(new, old) for new, old in pairs))


def _beside(new: Bound, old: Bound) -> Bound:
    """A tensor stays on its device, wherever the checkpoint was loaded to."""
    return new.to(old.device) if isinstance(new, Tensor) and isinstance(old, Tensor) else new


def mismatch(what: str, saved: Any, own: Any) -> str:
    return (
        f"The checkpoint does not match in its {what}: it has {saved}, and this optimizer has "
        f"{own}. {_REMEDY}"
    )


def unpack_multipliers(saved: dict[str, Any], problem: Problem, method: Method) -> None:
    """For a fresh `method` that the rest of the saved one's state does not fit."""
    convert = _converter(saved, problem)
    problem.load_state_dict(saved["problem"], convert)
    method.adopt(convert(saved["method"]["multipliers"]))


def _converter(saved: dict[str, Any], problem: Problem) -> Callable[[Tensor], Tensor]:
    parameters = problem.parameters

    def convert(tensor: Tensor) -> Tensor:
        dtype = parameters.dtype if str(tensor.dtype) == saved["dtype"] else tensor.dtype
        return tensor.to(parameters.device, dtype, copy=True)

    return convert


def _identity(problem: Problem, method: Method) -> dict[str, Any]:
    return {
        "algorithm": method.algorithm,
        "parameter shapes": [list(shape) for shape in problem.parameters.shapes],
        "constraints": [
            [c.kind, None if c.name == c._default_name else c.name, c.size]
            for c in problem.layout.constraints
        ],
        "sets": [type(s).__name__ for s in problem.restrictions if isinstance(s, ParameterSet)],
    }


def _checksum(packed: dict[str, Any]) -> int:
    """Of the outline only, so that it survives a move to another device or dtype.

    Every released format has this checksum: a change here must depend on the version.
    """
    # The keys of `stats` hold default constraint names, which differ between equal runs.
    kept = {key: value for key, value in packed.items() if key not in ("checksum", "stats")}
    return zlib.crc32(repr([_outline(kept), isinstance(packed.get("stats"), dict)]).encode())


def _outline(value: Any) -> Any:
    if isinstance(value, dict):
        return [(str(key), _outline(value[key])) for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        return [_outline(item) for item in value]
    if isinstance(value, Tensor):
        return tuple(value.shape), bool(value.isnan().any())
    return "number" if isinstance(value, int | float) else type(value).__name__
