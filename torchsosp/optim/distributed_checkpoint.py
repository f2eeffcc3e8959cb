"""`torch.distributed.checkpoint` wants state for each parameter, in shapes known before loading.

So the minibatch engine's large tensors go beside their parameters, sharded by rows as those are,
and zeros stand for the ones that do not exist yet. The rest goes as bytes beside the first.
"""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.interception import called_from
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.parameters import joined as flattened
from torchsosp.linalg.shards import Shape, is_distributed
from torchsosp.method import Method
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.step_length import sample_size
from torchsosp.optim.checkpoint import DAMAGED, KEY, sealed

Record = dict[str, Any]


class Field(NamedTuple):
    """A flat vector or a list in the engine's state."""

    path: tuple[str, ...]
    owners: Sequence[int]  # for each piece, its parameter
    shapes: Sequence[Shape]  # of the whole pieces

    def keys(self) -> Iterator[tuple[int, str]]:
        for at, owner in enumerate(self.owners):
            second = at and self.owners[at - 1] == owner
            yield owner, self.path[-1] + "_of_columns" * second


def is_calling() -> bool:
    return called_from("torch.distributed.checkpoint.state_dict")


def split(record: Record, parameters: FlatParameters, method: Method) -> list[Record]:
    """One entry for each trainable parameter. It takes `record` apart, and sends no message."""
    entries: list[Record] = [{KEY: b""} for _ in parameters.shapes]
    moved = []
    for field in _fields(parameters, method) if isinstance(method, Engine) else ():
        holder = reduce(getitem, field.path[:-1], record["method"])
        shapes = list(map(parameters.shards.own_shape, field.shapes))
        pieces = _pieces(holder[field.path[-1]], shapes)
        if pieces is None:
            pieces = [parameters.zeros(math.prod(shape)).view(shape) for shape in shapes]
        else:
            moved.append(
                (field.path, list(field.keys()), isinstance(holder[field.path[-1]], Tensor))
            )
            holder[field.path[-1]] = _emptied(holder[field.path[-1]])
        for (owner, key), piece, shape in zip(field.keys(), pieces, field.shapes, strict=True):
            entries[owner][key] = parameters.distributed(piece, shape)
    file = io.BytesIO()
    torch.save({**record, "moved": moved}, file)
    entries[0][KEY] = file.getvalue()
    return entries


def joined(state: Any, parameters: FlatParameters) -> Any:
    """The usual state, from either layout."""
    entries = list(state.values()) if isinstance(state, dict) and KEY not in state else []
    entries = [entry for entry in entries if isinstance(entry, dict) and KEY in entry]
    if not entries or not entries[0][KEY]:
        if parameters.sharded and isinstance(state, dict) and KEY in state:
            raise ValueError(
                "This checkpoint is of parameters that were not sharded. Load it into a plain "
                "model, and pass it on with get_state_dict and set_state_dict from "
                "torch.distributed.checkpoint.state_dict."
            )
        return state
    record = torch.load(io.BytesIO(entries[0][KEY]), "cpu", weights_only=True)
    if record["parameter shapes"] != [list(shape) for shape in parameters.shapes]:
        record.pop("moved")
        return {KEY: sealed(record)}  # `unpack` names the difference
    for path, keys, flat in record.pop("moved"):
        holder = reduce(getitem, path[:-1], record["method"])
        pieces = (_own_rows(entries, owner, key, parameters) for owner, key in keys)
        old = holder[path[-1]]
        holder[path[-1]] = (
            flattened(list(pieces)) if flat else [kept and next(pieces) for kept in old]
        )
    return {KEY: sealed(record)}


def _fields(parameters: FlatParameters, engine: Engine) -> Iterator[Field]:
    rotation, shapes = engine.preconditioner.rotation, parameters.shapes
    everyone, twice = range(len(shapes)), [at for at in rotation.positions for _ in range(2)]
    for name in ("momentum", "second_moment"):
        yield Field(("preconditioner", name), everyone, rotation.coordinate_shapes)
    for name in ("bases", "covariances"):
        yield Field(("preconditioner", "rotation", name), twice, rotation.basis_shapes)
    masked = [at for at in everyone if engine.preconditioner.touched[at] is not None]
    yield Field(("preconditioner", "touched"), masked, [shapes[at] for at in masked])
    for name in ("marks", "headings"):
        yield Field(("step_length", name), everyone, [[sample_size(n)] for n in parameters.numels])
    if parameters.has_products:
        yield Field(("saddle", "candidate"), everyone, shapes)
    if parameters.coarse:
        yield Field(("mover", "remainder"), everyone, shapes)


def _pieces(value: Any, shapes: Sequence[tuple[int, ...]]) -> list[Tensor] | None:
    """None if the engine has not made them yet."""
    if isinstance(value, list):
        return [piece for piece in value if piece is not None] or None
    sizes = list(map(math.prod, shapes))
    if value is None or len(value) != sum(sizes):
        return None
    pairs = zip(value.split_with_sizes(sizes), shapes, strict=True)
    return [piece.view(shape) for piece, shape in pairs]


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
    return rows
