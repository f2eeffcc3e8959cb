"""Hard PDEs: ICPD with constraints, against ICPD and Adam with L-BFGS on a hand-weighted penalty.

Each peer runs its three weights on the first seed, and its best on the others.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

import report
import torchsosp as sosp
from budget import Trainer, train
from equations.physics import icpd
from problems.instance import Instance
from problems.physics import convection, helmholtz, klein_gordon

TASKS = {"convection": convection, "helmholtz": helmholtz, "klein-gordon": klein_gordon}
WEIGHTS, SECONDS, REDRAW_EVERY = (1, 1e2, 1e4), 60.0, 20


def penalized(instance: Instance, weight: float) -> Callable[[], torch.Tensor]:
    return lambda: instance.loss() + weight * sosp.mean_square(instance.constraints[0].fn())


def weighted(instance: Instance, weight: float) -> Trainer:
    return Trainer(partial(sosp.ICPD(instance.params).step, penalized(instance, weight)), None)


def redrawing(instance: Instance) -> Trainer:
    optimizer = sosp.ICPD(instance.params, instance.constraints)

    def step() -> None:
        optimizer.step(instance.loss)
        if optimizer.stats["step"] % REDRAW_EVERY == 0:
            instance.redraw()

    return Trainer(step, None)


def adam_then_lbfgs(instance: Instance, weight: float) -> Trainer:
    """Adam has the first third of the time."""
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    adam, lbfgs = torch.optim.Adam(instance.params), torch.optim.LBFGS(instance.params, **options)
    switch, loss_of = time.process_time() + SECONDS / 3, penalized(instance, weight)

    def closure() -> torch.Tensor:
        adam.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    return Trainer(lambda: (adam if time.process_time() < switch else lbfgs).step(closure), None)


METHODS = {
    "ICPD": {"": icpd},
    "redrawn": {"": redrawing},
    "penalty": {f"w = {w:g}": partial(weighted, weight=w) for w in WEIGHTS},
    "lbfgs": {f"w = {w:g}": partial(adam_then_lbfgs, weight=w) for w in WEIGHTS},
}


def error(build: Callable[[Instance], Trainer], task: str, seed: int) -> float:
    instance = TASKS[task](seed)
    train(build(instance), SECONDS, dict)
    found = instance.quality()
    print(task, build, seed, found, file=sys.stderr, flush=True)
    return math.inf if math.isnan(found) else found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    args, rows = parser.parse_args(), []
    icpd(helmholtz(0)).step()  # keeps lazy imports off the clock
    for task in args.tasks:
        for method in args.only:
            first = {label: error(build, task, 0) for label, build in METHODS[method].items()}
            best = min(first, key=first.get)
            others = [error(METHODS[method][best], task, seed) for seed in range(1, args.seeds)]
            errors = [first[best], *others]
            each = ", ".join(f"{one:.1e}" for one in errors)
            rows.append([task, f"{method} {best}", f"{median(errors):.1e}", each])
    print(report.table(["Task", "Method", "Median error", "Each seed"], rows))


if __name__ == "__main__":
    main()
