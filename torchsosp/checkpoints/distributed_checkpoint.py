"""`torch.distributed.checkpoint` wants state for each parameter, in shapes known before loading.

So each parameter has slots, sharded by rows as it is, and zeros stand in those that are not in use.
What fits no slot goes as bytes beside the first parameter. A folder loads only if it has each slot
in the same shape, so the slots stay those of format 2.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.parameters import joined as flattened
from torchsosp.checkpoints.checkpoint import DAMAGED, KEY, mismatch, sealed
from torchsosp.checkpoints.minibatch_format_2 import basis_shapes, coordinate_shape
from torchsosp.linalg.shards import Shape, is_distributed
from torchsosp.method import Method
from torchsosp.minibatch.directions.direction import sides
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.primal.layerwise import Layerwise
from torchsosp.minibatch.primal.residual_steps import ResidualSteps
from torchsosp.minibatch.primal.step_length import sample_size

Record = dict[str, Any]
Slots = dict[str, Shape]  # of one parameter, with their whole shapes

_DEVICE = f"{KEY}_device"  # with full_state_dict, torch reads the device from a tensor
# The flat vectors and lists that have a piece for each parameter. The last key names their slots.
_PATHS = (
    ("step", "plain", "sizing", "length", "marks"),
    ("step", "plain", "sizing", "length", "headings"),
    ("step", "plain", "interior", "touched"),
    ("step", "plain", "saddle", "candidate"),
    ("step", "plain", "mover", "remainder"),
)


def is_calling() -> bool:
    return _private.SAVING.caller() is not None


def is_flattening() -> bool:
    saving = _private.SAVING.caller(_private.SAVING.name)
    return bool(saving and saving.f_locals["info"].flatten_optimizer_state_dict)


def state_names(optimizer: torch.optim.Optimizer, state: Any) -> Any:
    """`state`, unless torch is looking at it for the names to take from a flattened checkpoint."""
    if _private.UNFLATTENING.caller(_private.UNFLATTENING.name) is None:
        return state
    params = (param for group in optimizer.param_groups for param in group["params"])
    return {param: {**state.get(param, {}), KEY: None} for param in params}


def without_record(entry: Record) -> Record:
    return {key: value for key, value in entry.items() if key not in (KEY, _DEVICE)}


def split(record: Record, parameters: FlatParameters, method: Method) -> list[Record]:
    """One entry for each trainable parameter. It takes `record` apart. All ranks must call it."""
    entries: list[Record] = [{KEY: b""} for _ in parameters.shapes]
    moved: list[tuple[tuple[Any, ...], list[tuple[int, str]], bool]] = []
    step = method.step if isinstance(method, Engine) else None
    slots = list(_slots(parameters, step.plain)) if isinstance(step, ResidualSteps) else []
    for path in _PATHS if slots else ():
        holder, key = reduce(getitem, path[:-1], record["method"]), path[-1]
        if pieces := _pieces(holder[key], parameters):
            moved.append(
                (path, [(owner, key) for owner in pieces], isinstance(holder[key], Tensor))
            )
            holder[key] = _emptied(holder[key])
            for owner, piece in pieces.items():
                entries[owner][key] = piece
    if slots:
        _split_directions(
            record["method"]["step"]["plain"]["directions"], entries, slots, parameters
        )
    for entry, own in zip(entries, slots, strict=False):
        for key, shape in own.items():
            held = parameters.shards.own_shape(shape)
            piece = entry[key] if key in entry else parameters.zeros(math.prod(held))
            entry[key] = parameters.distributed(piece.reshape(held), shape)
    file = io.BytesIO()
    torch.save({**record, "moved": moved}, file)
    entries[0][KEY] = file.getvalue()
    if not slots and _private.LOADING.caller(_private.LOADING.name):
        entries[0][_DEVICE] = parameters.zeros(1)
    if is_flattening():
        # Flattening takes numbers but no bytes, and restores only the names that it is told.
        return [{KEY: {**one, KEY: int.from_bytes(one[KEY] + b"\1", "little")}} for one in entries]
    return entries


def _unflattened(entry: Record) -> Record:
    if not isinstance(nested := entry[KEY], dict):
        return entry
    number = nested.get(KEY, 1)
    return {**nested, KEY: number.to_bytes(-(-number.bit_length() // 8), "little")[:-1]}


def joined(state: Any, parameters: FlatParameters) -> Any:
    """The usual state, from either layout."""
    entries = list(state.values()) if isinstance(state, dict) and KEY not in state else []
    entries = [_unflattened(one) for one in entries if isinstance(one, dict) and KEY in one]
    if not entries or not entries[0][KEY]:
        if parameters.sharded and isinstance(state, dict) and KEY in state:
            raise ValueError(
                "This checkpoint is of parameters that were not sharded. Load it into a plain "
                "model, and pass it on with get_state_dict and set_state_dict from "
                "torch.distributed.checkpoint.state_dict."
            )
        return state
    record = torch.load(io.BytesIO(entries[0][KEY]), "cpu", weights_only=True)
    moved, method = record.pop("moved"), record["method"]
    if record["parameter shapes"] != (shapes := [list(shape) for shape in parameters.shapes]):
        raise ValueError(mismatch("parameter shapes", record["parameter shapes"], shapes))
    for path, keys, flat in moved:
        holder, old = reduce(getitem, path[:-1], method), path[0] == "preconditioner"
        pieces = (_own_rows(entries, owner, key, parameters) for owner, key in keys)
        if old:  # the migration from format 2 needs the rotated matrices whole
            rotated = method["preconditioner"]["rotation"]["positions"]
            pieces = (
                _whole(rows, entries[owner][key].shape, parameters) if owner in rotated else rows
                for rows, (owner, key) in zip(pieces, keys, strict=True)
            )
        if flat:
            holder[path[-1]] = list(pieces) if old else flattened(list(pieces))
        else:
            holder[path[-1]] = [kept and next(pieces) for kept in holder[path[-1]]]
    step = method.get("step", {})
    step = step.get("plain", step)  # format 3 has one level less
    states = step["directions"]["states"] if step else []
    for owner, (tensors, shape) in enumerate(zip(states, parameters.shapes, strict=False)):
        for key in [key for key, tensor in tensors.items() if tensor is None]:
            rows = _own_rows(entries, owner, key, parameters)
            tensors[key] = rows.reshape(parameters.shards.own_shape(sides(shape)))
    return {KEY: sealed(record)}


def _slots(parameters: FlatParameters, step: Layerwise) -> Iterator[Slots]:
    interior = step.interior
    for shape, curved, boxed in zip(
        parameters.shapes, interior.structured, interior.boxed, strict=True
    ):
        bases = basis_shapes(shape) if step.norm == "kronecker" and not curved else []
        slots: Slots = dict.fromkeys(
            ("momentum", "second_moment"), coordinate_shape(bases) or shape
        )
        for name in ("bases", "covariances"):
            slots.update(zip((name, f"{name}_of_columns"), bases, strict=False))
        slots |= dict.fromkeys(("marks", "headings"), [sample_size(shape.numel())])
        optional = {
            "touched": boxed or bases,
            "candidate": parameters.has_products,
            "remainder": parameters.coarse,
        }
        yield slots | {name: shape for name, present in optional.items() if present}


def _split_directions(
    directions: Record, entries: list[Record], slots: Sequence[Slots], parameters: FlatParameters
) -> None:
    """A tensor that fits its slot leaves None behind. The others stay, and are gathered."""
    rows = zip(directions["states"], directions["lengths"], entries, slots, strict=False)
    for state, lengths, entry, own in rows:
        for key, tensor in state.items():
            shape = (lengths[key], *tensor.shape[1:])
            if key in own and sides(own[key]) == shape:
                entry[key], state[key] = tensor, None
            else:
                state[key] = _whole(tensor, shape, parameters)


def _whole(rows: Tensor, shape: Shape, parameters: FlatParameters) -> Tensor:
    return parameters.shards.whole([rows.to(parameters.device)], [shape])[0].to(
        rows.device, copy=True
    )


def _pieces(value: Any, parameters: FlatParameters) -> dict[int, Tensor]:
    """By parameter. There are none if the engine has not made them yet."""
    if isinstance(value, Tensor):
        value = value.split_with_sizes(parameters.sizes)
    return {owner: piece for owner, piece in enumerate(value or ()) if piece is not None}


def _emptied(value: Any) -> Any:
    return [None if piece is None else True for piece in value] if isinstance(value, list) else None


def _own_rows(entries: list[Record], owner: int, key: str, parameters: FlatParameters) -> Tensor:
    tensor = entries[owner].get(key) if owner < len(entries) else None
    if not isinstance(tensor, Tensor):
        raise ValueError(DAMAGED.format(f"{key!r} of parameter {owner} is missing"))
    held: Any = tensor
    rows: Tensor = held.to_local() if is_distributed(tensor) else parameters.shards.own(tensor)
    if rows.shape != parameters.shards.own_shape(tensor.shape):
        raise ValueError(
            "The checkpoint holds another rank's shard. To change the number of ranks, save and "
            "load it with torch.distributed.checkpoint."
        )
    if bool(rows.isnan().any()):
        raise ValueError(DAMAGED.format(f"{key!r} of parameter {owner} is NaN"))
    return rows.bool() if key == "touched" else rows  # an empty slot is of floats
