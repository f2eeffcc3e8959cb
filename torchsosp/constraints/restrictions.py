"""The list of constraint modules and sets that users pass."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from torch import Tensor

from torchsosp.constraints.modules import Constraint
from torchsosp.sets.base import ParameterSet

Restriction = Constraint | ParameterSet
Constraints = Iterable[Restriction] | Restriction


def listed_restrictions(
    given: Constraints, params: Sequence[Tensor] | None = None
) -> list[Restriction]:
    """With `params`, each set must be on one of them."""
    listed = [given] if isinstance(given, Restriction) else list(given)
    known = {id(param) for param in params or ()}
    for one in listed:
        if not isinstance(one, Restriction):
            raise TypeError(
                f"A {type(one).__name__} is not a constraint or a set: wrap a function in Equality "
                "or Inequality."
            )
        if params is not None and isinstance(one, ParameterSet) and id(one.parameter) not in known:
            raise ValueError(
                f"The tensor of {one!r} is not among the parameters. Give the set the parameter "
                "itself, not a slice, a copy or its .data."
            )
    return listed
