"""Projection of parameters onto those sets that have a formula for it."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torchsosp.linalg.shards import is_distributed
from torchsosp.sets import interior
from torchsosp.sets.base import ParameterSet
from torchsosp.sets.intersection import Intersection


def require_formula(sets: Sequence[ParameterSet]) -> None:
    for own in _by_parameter(sets):
        names = " and ".join(map(repr, own))
        if is_distributed(own[0].parameter):
            raise TypeError(f"{names} is refused: the tensor is sharded. Use an Inequality.")
        if not interior.has_projection(_intersection(own)):
            raise ValueError(
                f"Constrained cannot handle {names}, which has no cheap projection. Use SCPD, or "
                "write it as an Inequality or an Equality."
            )


@torch.no_grad()
def project(sets: Sequence[ParameterSet]) -> None:
    """A frozen tensor's set rests."""
    for own in _by_parameter(sets):
        if (parameter := own[0].parameter).requires_grad:
            nearest = interior.projected(_intersection(own), _working_copy(own[0]))
            parameter.copy_(nearest.view(parameter.shape))


def _by_parameter(sets: Sequence[ParameterSet]) -> list[list[ParameterSet]]:
    found: dict[int, list[ParameterSet]] = {}
    for one in sets:
        found.setdefault(id(one.parameter), []).append(one)
    return list(found.values())


def _working_copy(one: ParameterSet) -> torch.Tensor:
    x = torch.atleast_1d(one.parameter.detach())
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _intersection(sets: Sequence[ParameterSet]) -> Intersection:
    return Intersection(sets, _working_copy(sets[0]))
