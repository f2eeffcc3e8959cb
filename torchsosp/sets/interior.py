"""Newton's method on a barrier alone: interior points, projections and analytic centres."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp.sets.base import Barrier
from torchsosp.sets.intersection import Intersection
from torchsosp.sets.local_norm import LocalNorm

_MAX_STEPS = 200


def just_inside(sets: Intersection, x: Tensor, depth: float) -> Tensor:
    """A point near `x`, strictly inside and exact in the parameter's dtype."""
    only = _closed_form(sets)
    depth = max(depth, 4 * torch.finfo(sets.sets[0].parameter.dtype).eps)
    if only is not None:
        point: Tensor | None = only._enter(x, depth)
    else:
        point = entered(sets, x)
        if point is not None:
            point = point.lerp(_near_projection(sets, point, x, depth), 1 - depth)
    if point is not None:
        point = point.to(sets.sets[0].parameter.dtype).to(x.dtype)
    if point is None or not sets.contains(point):
        raise ValueError(
            f"The intersection of {sets!r} is empty or has no interior: no point strictly inside "
            "was found. Loosen a set, or state what is tight as a LinearEquality."
        )
    return point


def projected(sets: Intersection, x: Tensor, inside: Tensor | None = None) -> Tensor:
    """The nearest point of the closed set; without a closed form, to about 8 digits.

    A point `inside`, if one is known, saves the search for one.
    """
    only = _closed_form(sets)
    nearest = None if only is None else only._project(x)
    if nearest is not None:
        return nearest
    start = inside if inside is not None and sets.contains(inside) else just_inside(sets, x, 0.1)
    return _near_projection(sets, start, x, torch.finfo(x.dtype).eps ** 0.5)


def has_projection(sets: Intersection) -> bool:
    """Whether `projected` has a formula."""
    return _closed_form(sets) is not None


def analytic_centre(sets: Intersection, x: Tensor) -> Tensor | None:
    """The barrier's minimizer, from a point inside; None if the set is unbounded."""
    centre, found = _minimized(sets, x, x, 0.0, 1e-7)
    return centre if found else None


def entered(sets: Intersection, x: Tensor) -> Tensor | None:
    """Some point inside, by Newton's method from an infeasible start.

    Each barrier has its own copy of the point inside its set. Steps draw the copies together,
    and a full step joins them.
    """
    space, barriers = sets.space, sets.barriers
    copies = [b._enter(x, 0.1) if not b.contains(x) else x for b in barriers]
    x = space.pinned(x)
    damping = 1e-2 / max(1.0, *(float(point.abs().max()) for point in (x, *copies))) ** 2
    length = 1.0
    for _ in range(_MAX_STEPS):
        curvatures = [b._curvature(copy) for b, copy in zip(barriers, copies, strict=True)]
        norm = LocalNorm(x, curvatures, space, damping)
        # After a short step, only recentre: pressing on would jam the copies at their boundaries.
        closing = 1.0 if length > 0.2 else 0.0
        gaps = [closing * (x - copy) for copy in copies]
        slope = torch.zeros_like(x)
        for barrier, copy, curvature, gap in zip(barriers, copies, curvatures, gaps, strict=True):
            slope = slope + barrier._gradient(copy) + curvature.times(gap)
        move = closing * norm.correction(x) - norm.push(norm.pull(slope))
        moves = [move + gap for gap in gaps]
        length = 1.0
        while not all(
            b.contains(copy + length * step / 0.8)
            for b, copy, step in zip(barriers, copies, moves, strict=True)
        ):
            length *= 0.7
            if length < 1e-10:
                return None
        x, copies = x + length * move, [c + length * m for c, m in zip(copies, moves, strict=True)]
        if sets.contains(x):
            return x
    return None


def _closed_form(sets: Intersection) -> Barrier | None:
    only = sets.sets[0]
    if len(sets.sets) > 1:
        only_boxes = sets.box is not None and not sets.bodies and sets.space.rows is None
        return sets.box if only_boxes else None
    has_formula = isinstance(only, Barrier) and type(only)._project is not Barrier._project
    return only if has_formula and isinstance(only, Barrier) else None


def central(sets: Intersection, x: Tensor, target: Tensor, weight: float) -> tuple[Tensor, float]:
    """From `x` inside, the minimizer of ‖z − target‖² / 2 + weight × barrier(z).

    Returns it with the weight, which is larger than asked if the dtype cannot get that close.
    """
    stiffness = min(
        max(1.0, sets.complexity) / max(float((x - target).norm()), 1e-30) ** 2, 1 / weight
    )
    x, _ = _minimized(sets, x, target, stiffness, 0.05)
    while stiffness < 1 / weight:
        stiffer = min(20 * stiffness, 1 / weight)
        closer, found = _minimized(sets, x, target, stiffer, 0.01, lag=stiffer / stiffness)
        if not found:
            break
        x, stiffness = closer, stiffer
    return x, 1 / stiffness


def _near_projection(sets: Intersection, x: Tensor, target: Tensor, accuracy: float) -> Tensor:
    scale = max(float((x - target).norm()), 1e-30)
    finest = accuracy * max(min(1.0, scale), float(x.abs().max()) * accuracy**0.25)
    return central(sets, x, target, finest**2)[0]


def _minimized(
    sets: Intersection,
    x: Tensor,
    target: Tensor,
    stiffness: float,
    tolerance: float,
    lag: float = 1.0,
) -> tuple[Tensor, bool]:
    """Newton's method until its decrement is at most `tolerance`.

    If `x` is the minimizer for a stiffness `lag` times lower, follow the path's tangent first.
    """
    if lag > 1:
        norm = sets.local_norm(x, stiffness / lag)
        tangent = (1 - 1 / lag) * norm.push(norm.pull(sets.gradient(x)))
        ahead = x + sets.shortened(x, tangent, 1 - 0.5 / lag)
        x = ahead if bool(sets.inside(ahead).all()) else x
    for _ in range(_MAX_STEPS // 2):
        norm, offset = sets.local_norm(x, stiffness), x - target
        slope = norm.pull(sets.gradient(x) + stiffness * offset)
        decrement, move = float(slope.norm()), -norm.push(slope)
        if not math.isfinite(decrement):
            break
        # Self-concordance guarantees the damped length; longer ones must prove themselves.
        length, safe, value = 1.0, 1 / (1 + decrement), sets.value(x)
        while length > safe and decrement > 0.25:
            step = length * move
            if bool(sets.inside(x + step / 0.95).all()):
                pull = stiffness * float(((offset + step / 2) * step).sum())
                if sets.value(x + step) - value + pull <= -0.1 * length * decrement**2:
                    break
            length = max(length / 2, safe)
        moved = x + length * move
        moved = moved + norm.correction(moved)
        if not bool(sets.inside(moved).all()):
            break
        if decrement <= tolerance:
            return moved, True
        if torch.equal(moved, x):
            break
        x = moved
    return x, False
