"""Which constraints and sets an optimizer accepts."""

from __future__ import annotations

from collections.abc import Sequence

from torch.optim import Optimizer

from torchsosp.constraints.calls import note_listed
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.restrictions import Constraints, Restriction, listed_restrictions

EVERYTHING = frozenset({"equality", "inequality", "semidefinite", "set"})


def admitted(
    constraints: Constraints, optimizer: Optimizer, handles: frozenset[str]
) -> list[Restriction]:
    params = [p for group in optimizer.param_groups for p in group["params"]]
    listed = listed_restrictions(constraints, params)
    for one in listed:
        if (one.kind if isinstance(one, Constraint) else "set") not in handles:
            raise ValueError(
                f"{type(optimizer).__name__} cannot handle {type(one).__name__} ({one.name!r}). "
                "Use BarrierAL or ICPD, or on minibatches SCPD or StochasticBarrierAL."
            )
    note_listed(one for one in listed if isinstance(one, Constraint))
    return listed


def refuse_prices(constraints: Sequence[Constraint]) -> None:
    for constraint in constraints:
        if constraint.price is not None:
            raise ValueError(
                f"Constraint {constraint.name!r} has price=, which NCPDIPM and the published forms "
                "do not obey. Leave it out, or use the defaults of another class."
            )
