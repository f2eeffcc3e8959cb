"""The chain that brings a checkpoint of any released format to the current one.

A migration is a pure function on plain data. It leaves its argument alone, and uses none of the
optimizers' classes or constants, as those change while the format it reads does not. Only the
end of the chain is loaded, so a migration leaves out what a later one would drop.
"""

from __future__ import annotations

import math
from typing import Any

from torchsosp.checkpoints import minibatch_format_1, minibatch_format_2, minibatch_format_3

Record = dict[str, Any]  # as `checkpoint.pack` makes it

FORMAT_VERSION = 4
_ADDED_IN_FORMAT_2: dict[str, Record] = {
    "PublishedCubic": {"dual_steps": 0.0, "excess": 1.0},
    "PublishedNewtonCG": {"warming": False},
}


def require_readable(version: Any) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {version}, newer than the {FORMAT_VERSION} that "
            "this torchsosp reads. Upgrade torchsosp."
        )


def upgraded(record: Record) -> Record:
    """`record` in the current format. Its checksum must have been checked: it is dropped."""
    require_readable(record["format_version"])
    record = {key: value for key, value in record.items() if key != "checksum"}
    for migrate in _MIGRATIONS[record["format_version"] - 1 :]:
        record = migrate(record)
    return {**record, "format_version": FORMAT_VERSION}


def _from_format_1(record: Record) -> Record:
    counts = {**record["problem"]["counts"], "gradients": 0, "jacobian_products": 0}
    record = {**record, "problem": {**record["problem"], "counts": counts}}
    if record["algorithm"] == "DescentMethod":
        return {**record, "method": _descent_from_format_1(record["method"])}
    if record["algorithm"] in _ADDED_IN_FORMAT_2:
        return {**record, "method": {**record["method"], **_ADDED_IN_FORMAT_2[record["algorithm"]]}}
    if record["algorithm"] != "MinibatchMethod":
        return record
    method = minibatch_format_1.upgraded_method(record["method"], record["parameter shapes"])
    return {**record, "method": method}


def _from_format_2(record: Record) -> Record:
    """With "groups" empty, the options that format 3 adds stay as the constructor set them."""
    method, problem = record["method"], {**record["problem"], "pool": {"earlier": None}}
    if record["algorithm"] == "MinibatchMethod":
        method = minibatch_format_2.upgraded_method(method, record["parameter shapes"])
    if record["algorithm"] == "DescentMethod":
        phase = {"stage": "over", "peaks": [0.0, 0.0], "idle_steps": 0}
        phase |= {"record": math.inf, "record_age": 0}
        method = {**method, "residual": {**phase, "solver": minibatch_format_2.GAUSS_NEWTON}}
    return {**record, "groups": [], "trainable": None, "problem": problem, "method": method}


def _from_format_3(record: Record) -> Record:
    """Without "bounds", they stay as constructed. The class inside `Constrained` is unknown."""
    inner = {"inner": None} if record["algorithm"] == "DualOnly" else {}
    method = record["method"]
    if record["algorithm"] in ("MinibatchMethod", "DualOnly"):
        method = minibatch_format_3.upgraded_method(method)
    if record["algorithm"] == "DescentMethod":
        solver = dict(method["residual"]["solver"])
        phase = {**method["residual"], "peak_lr": solver.pop("peak")}
        phase["solver"] = solver | minibatch_format_3.ADDED_TO_GAUSS_NEWTON
        method = {**method, "residual": phase}
    return {**record, "bounds": None, "method": method, **inner}


def _descent_from_format_1(old: Record) -> Record:
    """The run goes on by descent, with the parts that format 2 adds in their first state."""
    empty, loop, search = old["multipliers"].new_zeros(0), dict(old["loop"]), old["search"]
    if (offset := loop.pop("offset", None)) is not None:
        loop["offsets"] = {"values": offset, "gains": empty, "errors": empty, "setbacks": 0}
        loop |= {"overlap": 1.0, "peak": 0.0}
    if "lipschitz" not in search:
        inverse = {"basis": None, "core": None, "elsewhere": 0.0}
        search = {"smooth": search, "inverse": inverse, "seen": False, "gain": 0.0}
    solver = {
        **dict.fromkeys(("scales", "slacks", "duals", "bound_duals"), empty),
        **{"barrier_weight": 0.0, "shift": 0.0, "setbacks": 0, "escapes": 0, "strictness": 1.0},
        "filter": {"pairs": [], "first_violation": 1.0},
    }
    direct = {"stage": "over", "solver": solver, "origin": None}
    return {**old, "loop": loop, "search": search, "direct": direct}


_MIGRATIONS = _from_format_1, _from_format_2, _from_format_3
