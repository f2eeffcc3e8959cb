"""The state of `SCPD` and `StochasticBarrierAL`, from format 1 to format 2.

The multipliers, the step count, the gradients' averages with their bases, the constraints' averages
and the factors on the step carry over. Sensitivities and curvature are measured at the next step.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]


def upgraded_method(old: State, shapes: list[list[int]]) -> State:
    count, empty = old["norm"]["count"], old["multipliers"].new_zeros(0)
    schedule = {"count": count, "next": count, "window": count, "wait": 6}
    return {
        "multipliers": old["multipliers"],
        "norm": "kronecker" if "rows" in old["norm"] else "diagonal",
        "schedule": {**schedule, "peak": 0.0, "lr_ratio": 1.0},
        "dual": _dual(old, count, empty),
        "preconditioner": _preconditioner(old, shapes, empty),
        "sharpness": {"value": 0.0, "rms": 0.0},
        "saddle": {"lowest": 0.0, "candidate": None, "pending": False},
        "step_length": _step_length(old["step_size"], len(shapes), empty),
        "interior": old["interior"],
        "mover": {"remainder": old["remainder"]},
    }


def _dual(old: State, count: int, empty: Tensor) -> State:
    """What is left empty is filled in at the next step, as for a new constraint."""
    mean, _, _, roughness, _, weight = old["dual"]["tracker"]["rows"]
    exact, tested = torch.zeros_like(mean, dtype=torch.bool), old["restoration"]["exact"]
    exact[: len(tested)] = tested > 0
    tracker = {
        "mean": mean,
        "mean_square": mean.square() + roughness / 6,  # second differences have 6 variances
        "mean_weight": weight,
        "sightings": weight.sign() * count,
        "exact": exact,
        "noisy": torch.zeros_like(exact),
    }
    return {
        "strict": dict.fromkeys(("offsets", "smooth", "ages"), empty),
        "tracker": tracker,
        "approach": {"first": empty},
        "sensitivity": {"lengths": empty, "units": empty},
        "ceiling": {"unmet": empty},
    }


def _preconditioner(old: State, shapes: list[list[int]], empty: Tensor) -> State:
    norm, sizes = old["norm"], [math.prod(shape) for shape in shapes]
    matrices = [at for at, s in enumerate(shapes) if min(math.prod(s[:1]), math.prod(s[1:])) > 1]
    positions = matrices if "rows" in norm else []
    axes = list(zip(norm.get("rows", []), norm.get("columns", []), strict=True))
    touched: list[Tensor | None] = [None] * len(shapes)
    for at, (rows, columns) in zip(positions, axes, strict=True):
        sizes[at] = rows["width"] * columns["width"]
        touched[at] = empty.new_zeros(shapes[at], dtype=torch.bool)
    pieces = norm["second_moment"].split(sizes) if norm["count"] else [empty] * len(shapes)
    sides = [side for pair in axes for side in pair]
    return {
        "rotation": {
            "positions": positions,
            "bases": [side["basis"] for side in sides],
            "covariances": [side.get("covariance", side.get("sketch")) for side in sides],
        },
        "count": norm["count"],
        "momentum": old["momentum"],
        "second_moment": norm["second_moment"],
        "energies": [float(piece.sum()) for piece in pieces],
        "touched": touched,
    }


def _step_length(old: State, count: int, empty: Tensor) -> State:
    return {
        "boosts": [old["boost"]] * count,
        # Format 1 damped the stiffest directions too. The decay recovers if the path is straight.
        "decay": old["decay"] / 4,
        **{"confined": False, "lr_ratio": 1.0, "marks": [], "headings": []},
        "moved": empty.new_zeros(count),
        "allowed": [0.0] * count,
    }
