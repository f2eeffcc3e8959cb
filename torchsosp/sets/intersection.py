"""All the sets on one tensor."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torchsosp.sets.affine import AffineSpace
from torchsosp.sets.base import Barrier, ParameterSet
from torchsosp.sets.bounds import Box
from torchsosp.sets.curvature import Curvature, require_room, shared_dims
from torchsosp.sets.local_norm import LocalNorm


class Intersection:
    """The barrier is the sum of the sets' own. Points are shaped and typed as `like` is."""

    def __init__(self, sets: Sequence[ParameterSet], like: Tensor) -> None:
        self.sets = list(sets)
        self.box = _merged([one for one in sets if isinstance(one, Box)])
        self.bodies = [one for one in sets if isinstance(one, Barrier) and not isinstance(one, Box)]
        self.barriers: list[Barrier] = [self.box, *self.bodies] if self.box else self.bodies
        self.space = AffineSpace(sets, self.box, like)
        for body in self.bodies:
            if type(body)._curvature is Barrier._curvature:  # its Hessian comes from autograd
                require_room(like.numel(), like.numel())
        self.complexity = sum(barrier.complexity for barrier in self.barriers)
        groupings = [barrier._dims for barrier in self.barriers]
        rows = self.space.rows
        self.dims = shared_dims(groupings if rows is None else [*groupings, rows.dims], like)

    def __repr__(self) -> str:
        return " and ".join(map(repr, self.sets))

    def inside(self, x: Tensor) -> Tensor:
        """For each block that can move by itself, broadcastable to `x`."""
        masks = [barrier._inside(x) for barrier in self.barriers] or [x.isfinite()]
        inside = reduce(torch.logical_and, masks)
        return inside.all(self.dims, keepdim=True) if self.dims else inside

    def contains(self, x: Tensor) -> bool:
        return bool(self.inside(x).all()) and self.space.contains(x)

    def value(self, x: Tensor) -> float:
        return sum(float(barrier._value(x)) for barrier in self.barriers)

    def gradient(self, x: Tensor) -> Tensor:
        return sum((barrier._gradient(x) for barrier in self.barriers), torch.zeros_like(x))

    def curvatures(self, x: Tensor) -> list[Curvature]:
        return [barrier._curvature(x) for barrier in self.barriers]

    def local_norm(self, x: Tensor, floor: Tensor | float = 0.0, weight: float = 1.0) -> LocalNorm:
        return LocalNorm(x, self.curvatures(x), self.space, floor, weight)

    def shortened(self, x: Tensor, move: Tensor, fraction: float) -> Tensor:
        """`move`, cut in each block to at most `fraction` of the way to the boundary."""
        move = self.space.tangent(move)
        if self.box is not None:
            below, above = self.box._gaps(x)
            if not self.dims:
                return move.clamp(-fraction * below, fraction * above)
            room = (fraction * torch.where(move < 0, below, above) / move.abs()).clamp_max(1)
            move = move * room.amin(self.dims, keepdim=True)
        # Without dual estimates, a barrier takes long to recover from a step too near.
        fraction = min(fraction, 0.95)
        for attempt in range(40 if self.bodies else 0):
            inside = self.inside(x + move / (fraction * 1.0001))
            if bool(inside.all()):
                break
            move = torch.where(inside, move, move * (0.85 if attempt < 6 else 0.5))
        return move


def _merged(boxes: Sequence[Box]) -> Box | None:
    if len(boxes) < 2:
        return boxes[0] if boxes else None
    lower = reduce(torch.maximum, [box._lower for box in boxes])
    upper = reduce(torch.minimum, [box._upper for box in boxes])
    return Box(boxes[0].parameter, lower, upper, name=" and ".join(box.name for box in boxes))
