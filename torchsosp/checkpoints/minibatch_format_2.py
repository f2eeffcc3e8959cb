"""The state of `SCPD` and `StochasticBarrierAL`, from format 2 to format 3.

A run that has begun keeps its radii and counts as trained, so its steps do not grow. A matrix that
was rotated is orthogonalized from here on, in the same bases. What format 4 keeps of "dual" has the
same keys in formats 2 and 3.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]
Shape = Sequence[int]

_LARGEST_ROTATED = 2**17
GAUSS_NEWTON: State = {  # before its first step
    **{"damping": 0.1, "peak": 0.0, "last": None, "estimates": None},
    **{"weights": {}, "guesses": {}},
}


def basis_shapes(shape: Shape) -> list[tuple[int, int]]:
    """Of the rows and of the columns, if format 2 could rotate such a tensor."""
    sides = _sides(shape)
    if min(sides) < 2 or math.prod(shape) > _LARGEST_ROTATED:
        return []
    return [(side if side <= 128 else min(24, *sides), side) for side in sides]


def coordinate_shape(bases: Sequence[Shape]) -> tuple[int, ...]:
    """A thin basis gave the leading coordinates, and below them what it left of the matrix."""
    return tuple(length if rank == length else rank + length for rank, length in bases)


def upgraded_method(old: State, shapes: list[list[int]]) -> State:
    schedule, averages = old["schedule"], old["preconditioner"]
    begun, matrices = averages["count"] > 0, sum(min(_sides(shape)) > 1 for shape in shapes)
    touched = averages["touched"] if old["interior"]["plain"] else [None] * len(shapes)
    return {
        **{key: old[key] for key in ("multipliers", "dual", "norm", "saddle", "mover")},
        "schedule": {**schedule, "next_curvature": schedule["next"], "risen": 0},
        "sensitivity": old["dual"]["sensitivity"],
        "step": {
            "directions": _directions(averages, shapes),
            "sharpness": old["sharpness"],
            "length": {**old["step_length"], "bases": [0.048 / max(matrices, 2)] * len(shapes)},
            "fresh": [False] * len(shapes) if begun else [],
            "work": 0.0,
            "rescale": 1.0,
        },
        "interior": {**old["interior"], "touched": touched},
        "residual": _before_any_residuals(),
    }


def _before_any_residuals() -> State:
    race = {"point": None, "multipliers": None, "written": None, "lead": 0.0, "behind": 0}
    return {
        "solver": GAUSS_NEWTON,
        "race": {**race, "plain_shown": False, "won": False},
        **dict.fromkeys(("expected", "alone", "over", "checked"), False),
        "step_size": 0.01,
    }


def _directions(old: State, shapes: list[list[int]]) -> State:
    new = {
        "count": old["count"],
        "energies": old["energies"],
        "names": [],
        "states": [],
        "lengths": [],
    }
    if not old["count"]:
        return new
    rotation, held = old["rotation"], [tuple(shape) for shape in shapes]
    pairs = {at: slice(2 * n, 2 * n + 2) for n, at in enumerate(rotation["positions"])}
    for at, pair in pairs.items():
        held[at] = coordinate_shape([basis.shape for basis in rotation["bases"][pair]])
    means, squares = (_pieces(old[key], held) for key in ("momentum", "second_moment"))
    for at, (shape, mean, square) in enumerate(zip(shapes, means, squares, strict=True)):
        (rows, columns), name = _sides(shape), "diagonal"
        if at not in pairs:
            # Under sharding these are one rank's rows.
            count = mean.numel() // columns if columns else rows
            state = {
                "momentum": mean.reshape(count, columns),
                "second_moment": square.reshape(count, columns),
            }
        else:
            bases, covariances = (rotation[key][pairs[at]] for key in ("bases", "covariances"))
            mean = _unrotated(bases[0], _unrotated(bases[1], mean.T).T)
            touched, energy = old["touched"][at].flatten(1), old["energies"][at]
            state = {"momentum": mean * touched if bool(touched.any()) else mean}
            if basis_shapes(shape):
                name, state = "orthogonalized", state | _whitening(bases, covariances, energy)
            else:  # only format 1 rotated a matrix this large
                state["second_moment"] = torch.full_like(mean, energy / mean.numel())
        new["names"].append(name)
        new["states"].append(state)
        new["lengths"].append({key: len(x) if at in pairs else rows for key, x in state.items()})
    return new


def _whitening(bases: list[Tensor], covariances: list[Tensor], trace: float) -> State:
    """The factors start as the identity, and follow from the covariances within 20 steps."""
    state: State = {}
    for side, basis, covariance in zip(("row", "column"), bases, covariances, strict=True):
        factor = torch.zeros_like(basis)
        factor.diagonal().fill_(basis.shape[0] == basis.shape[1])
        state |= {
            f"{side}_basis": basis,
            f"{side}_covariance": covariance / (trace or 1.0),
            f"{side}_factor": factor,
        }
    return state


def _unrotated(basis: Tensor, coordinates: Tensor) -> Tensor:
    if basis.shape[0] == basis.shape[1]:
        return basis.T @ coordinates
    leading, rest = coordinates.split_with_sizes(list(basis.shape))
    return rest + basis.T @ (leading - basis @ rest)


def _pieces(flat: Tensor | list[Tensor], shapes: Sequence[Shape]) -> list[Tensor]:
    """A distributed checkpoint has them apart already."""
    if isinstance(flat, list):
        return flat
    pieces = flat.split_with_sizes([math.prod(shape) for shape in shapes])
    return [piece.view(tuple(shape)) for piece, shape in zip(pieces, shapes, strict=True)]


def _sides(shape: Shape) -> tuple[int, int]:
    return math.prod(shape[:1]), math.prod(shape[1:])
