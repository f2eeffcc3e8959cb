"""The options in parameter groups, checked and spread over the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchsosp.autodiff.parameters import is_trainable
from torchsosp.errors import require_non_negative
from torchsosp.method import Settings

Group = Mapping[str, Any]

_LATER = ("decoupled_weight_decay", "betas")  # groups of formats 1 and 2 lack them


class Options(NamedTuple):
    lr: float
    weight_decay: float = 0.0
    decoupled_weight_decay: bool = False
    betas: tuple[float, float] = (0.0, 0.0)


def pop_later(group: dict[str, Any]) -> dict[str, Any]:
    return {option: group.pop(option) for option in _LATER if option in group}


def completed(groups: Any, sources: Sequence[Group]) -> Any:
    """Saved groups, with the later options that they lack. Bad ones are left for the checks."""
    if not isinstance(groups, list) or len(groups) != len(sources):
        return groups
    return [
        {**group, **{key: source[key] for key in _LATER if key in source and key not in group}}
        for group, source in zip(groups, sources, strict=True)
    ]


def check(group: Group) -> None:
    require_non_negative(lr=group.get("lr"), weight_decay=group.get("weight_decay"))
    betas = group.get("betas", (0, 0))
    try:
        valid = len(betas) == 2 and all(0 <= beta < 1 for beta in betas)
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(f"Invalid betas={betas!r}: give two numbers from 0 to below 1.")
    if (decoupled := group.get("decoupled_weight_decay", False)) not in (True, False):
        raise ValueError(
            f"Invalid decoupled_weight_decay={decoupled!r}: give True or False, and the amount as "
            "weight_decay."
        )


def read(group: Group, defaults: Group) -> Options:
    """As plain numbers, since a scheduler may change a tensor in place."""
    try:
        if "betas" not in defaults:
            decay = group["weight_decay"] if "weight_decay" in defaults else 0.0
            return Options(float(group["lr"]), float(decay))
        lr, decay, decoupled, (first, second) = map(group.__getitem__, Options._fields)
        return Options(float(lr), float(decay), decoupled, (float(first), float(second)))
    except (TypeError, ValueError):
        check(group)
        raise


def settings(
    groups: Sequence[Group], options: Sequence[Options], tol: float, rates: tuple[float, ...]
) -> Settings:
    """Any `rates` replace the groups' `lr`."""
    each: list[Options] = []
    for group, own in zip(groups, options, strict=True):
        check(own._asdict())
        each += [own] * sum(map(is_trainable, group["params"]))
    lrs, decays, decoupled, betas = zip(*each, strict=True)

    def decay(wanted: bool) -> tuple[float, ...]:
        amounts = tuple(
            d if flag == wanted else 0.0 for d, flag in zip(decays, decoupled, strict=True)
        )
        return amounts if any(amounts) else ()

    return Settings(rates or lrs, tol, betas, decay(False), decay(True))
