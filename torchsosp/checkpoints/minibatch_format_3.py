"""The state of `SCPD`, `StochasticBarrierAL` and `Constrained`, from format 3 to format 4.

The multipliers, the values' averages and all of the weights' step carry over. Format 3 defined the
units otherwise, so they count as guesses, and are measured at the next step.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

ADDED_TO_GAUSS_NEWTON: State = {"units": None, "reach": math.inf}


def upgraded_method(old: State) -> State:
    schedule, dual, sensitivity = old["schedule"], old["dual"], old["sensitivity"]
    count, tracker, own = schedule["count"], dual["tracker"], "step" in old
    zeros = torch.zeros_like(tracker["mean"])

    def padded(vector: Tensor) -> Tensor:  # formats 1 and 2 left some empty
        return torch.cat([vector, zeros[len(vector) :]])

    units = {"unit": padded(sensitivity["units"]), "length": padded(sensitivity["lengths"])}
    exact, lr = tracker["exact"], schedule["peak"] * schedule["lr_ratio"]
    peak = max(schedule["peak"], old["residual"]["solver"]["peak"] if own else 0.0)
    ages, size = padded(dual["strict"]["ages"] + 1), tracker["mean_square"].sqrt()
    return {
        "multipliers": old["multipliers"],
        "clock": {"step": count, "lr": lr, "peak": peak, "risen": schedule["risen"]},
        "gauge": {
            "units": {**units, "known": zeros.bool()},
            "schedule": _schedule(count, 1),
            "until": count + 1,
        },
        "exactness": {
            "verdicts": {
                "exact": exact,
                "noisy": tracker["noisy"],
                "rested": zeros,
                "first": padded(dual["approach"]["first"]),
            },
            "schedule": _schedule(count + 6, 200),
            "blocks": [],
            "undecided": own and not bool(tracker["noisy"].all()),
            "stood_still": False,
            "violated": True,
        },
        "controller": {
            "dual": {
                **dict.fromkeys(("value", "mean"), tracker["mean"]),
                # The present rule's scale settles at about twice the noise.
                **{"scale": 2 * size, "record": 4 * size},
                "weight": tracker["mean_weight"],
                "age": tracker["sightings"].sign() * count,
                "peak": zeros,
                "course": 2 * size * padded(dual["ceiling"]["unmet"]),
            },
            "offsets": {
                "offset": padded(dual["strict"]["offsets"]),
                "smooth": padded(dual["strict"]["smooth"]),
                "since": ages.nan_to_num(posinf=0.0),
            },
            "has_strict": bool(dual["strict"]["ages"].isfinite().any()),
            "reach": {
                **dict.fromkeys(("violation", "age", "peak", "force"), zeros),
                "lost": zeros.bool(),
            },
        },
        "step": _step(old) if own else {},
    }


def _schedule(step: int, wait: int) -> State:
    return {"last": 0, "next": step, "wait": wait, "spent": 0.0}


def _step(old: State) -> State:
    schedule, step, residual = old["schedule"], dict(old["step"]), old["residual"]
    stacked = [False] * len(step["directions"]["energies"])
    step["directions"] = {**step["directions"], "stacked": stacked, "half": False}
    length = dict(step.pop("length"))
    length |= {"pace": length.pop("lr_ratio"), "first_step": schedule["window"]}
    sizing = {key: step.pop(key) for key in ("sharpness", "fresh", "work", "rescale")}
    sizing["length"] = {**length, "checked": [0.0, 0.0], "agreement": 1.0, "surprised": False}
    plain = {key: old[key] for key in ("norm", "saddle", "interior", "mover")}
    plain["schedule"] = _schedule(schedule["next_curvature"], max(24, schedule["wait"]))
    solver = {key: value for key, value in residual["solver"].items() if key != "peak"}
    solver |= ADDED_TO_GAUSS_NEWTON
    plain |= {**step, "sizing": sizing}
    return {**residual, "solver": solver, "race": {**residual["race"], "age": 0}, "plain": plain}
