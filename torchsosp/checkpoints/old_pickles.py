"""Reads the pickles of format 1, which held the optimizer's internals, as plain data.

Their objects are stand-ins, or today's classes filled with the attributes of that time. So nothing
here calls a method or a property of theirs, and no name here follows a renaming elsewhere.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

INTERNALS = (
    *("_from_groups", "_tol", "_steps", "_stats", "_problem", "_factory", "_method"),
    *("_signal", "_solving_factory", "_solving_rates"),
)

# The constructor's options, in the order in which the method's factory held them.
_OPTIONS = {
    "SCPD": ["norm"],
    "StochasticBarrierAL": ["norm"],
    "ICPD": ["dense_limit"],
    "BarrierAL": ["dense_limit"],
    "NewtonCG": ["dense_limit"],
    "NewtonCGAL": ["dense_limit"],
    "FOABM": ["center"],
    "SOABM": ["dense_limit", "center"],
    "NCPDIPM": ["dense_limit", "primal"],
}


def is_old(state: dict[str, Any]) -> bool:
    return all(name in state for name in INTERNALS)


def constraints(old: dict[str, Any]) -> list[Any]:
    return list(vars(old["_problem"])["_restrictions"])


def recipe(old: dict[str, Any], optimizer: str) -> dict[str, Any]:
    """What a pickle holds today, but with a record of format 1."""
    factory = old["_factory"]
    paper = factory.keywords.get("options")
    return {
        "trainable": _parameters(old)["params"],
        "constraints": constraints(old),
        "options": dict(zip(_OPTIONS[optimizer], factory.args, strict=False)),
        "paper": None if paper is None else dict(vars(paper)),
        "solving": bool(old["_solving_rates"]),
        "record": _record(old, optimizer),
    }


def _parameters(old: dict[str, Any]) -> dict[str, Any]:
    return dict(vars(vars(old["_problem"])["_parameters"]))


def _record(old: dict[str, Any], optimizer: str) -> dict[str, Any]:
    parameters, listed = _parameters(old), constraints(old)
    return {
        "format_version": 1,
        "optimizer": optimizer,
        "steps": old["_steps"],
        "stats": old["_stats"],
        "tol": old["_tol"],
        "algorithm": type(old["_method"]).__name__,
        "parameter shapes": [list(shape) for _, _, shape in parameters["_types"]],
        "constraints": [_described(one) for one in listed if isinstance(one, nn.Module)],
        "sets": [type(one).__name__ for one in listed if not isinstance(one, nn.Module)],
        "dtype": str(parameters["dtype"]),
        "problem": _plain(old["_problem"]),
        "method": _plain(old["_method"]),
    }


def _described(constraint: Any) -> list[Any]:
    name = None if constraint.name == constraint._default_name else constraint.name
    return [constraint.kind, name, constraint.size]


def _plain(value: Any) -> Any:
    """In format 1, an object's state was its attributes without a leading underscore."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        return value.detach()
    if type(value).__module__.startswith("torchsosp."):
        return {name: _plain(item) for name, item in vars(value).items() if name[0] != "_"}
    return value.item() if hasattr(value, "item") else value
