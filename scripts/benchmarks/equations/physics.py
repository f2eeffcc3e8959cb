"""ICPD's defaults against tuned L-BFGS and Cooper on physics-informed networks, at equal CPU time.

Each peer runs its grid on the first seed, and its best setting on the others.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import torch

import report
import torchsosp as sosp
from budget import Trainer, train
from problems.instance import Instance
from problems.physics import burgers, poisson
from small.minibatch_methods import cooper_trainer

TASKS = {"poisson": poisson, "burgers": burgers, "wide": partial(poisson, widths=(100, 100, 100))}


def icpd(instance: Instance) -> Trainer:
    optimizer = sosp.ICPD(instance.params, instance.constraints)
    return Trainer(lambda: optimizer.step(instance.loss), None)


def lbfgs(instance: Instance, penalty: float, dual_every: float) -> Trainer:
    """Strong Wolfe steps on an augmented Lagrangian, in rounds of 20 iterations."""
    (constraint,), rounds = instance.constraints, [0]
    multipliers = torch.zeros_like(constraint())
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(instance.params, **options)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        values = constraint()
        merit = instance.loss() + values @ (multipliers + penalty / 2 * values)
        merit.backward()
        return merit

    def step() -> None:
        optimizer.step(closure)
        rounds[0] += 1
        if rounds[0] % dual_every == 0:
            multipliers.add_(constraint().detach(), alpha=penalty)

    return Trainer(step, None)


def cooper_adam(instance: Instance, lr: float, dual_lr: float) -> Trainer:
    (constraint,), primal = instance.constraints, torch.optim.Adam(instance.params, lr)
    return cooper_trainer(
        primal, lambda: (instance.loss(), constraint()), True, len(constraint()), dual_lr, 1.0
    )


GRIDS: dict[str, dict[str, Callable[[Instance], Trainer]]] = {
    "ICPD": {"defaults": icpd},
    "L-BFGS": {
        f"penalty {penalty}, {'no dual steps' if every == math.inf else 'dual steps'}": partial(
            lbfgs, penalty=penalty, dual_every=every
        )
        for penalty, every in ((1, 10), (10, 10), (100, 10), (10, math.inf))
    },
    "Cooper": {
        f"lr {lr:g}, dual lr {dual_lr:g}": partial(cooper_adam, lr=lr, dual_lr=dual_lr)
        for lr, dual_lr in ((1e-2, 1e-2), (3e-2, 1e-2), (1e-2, 1e-3))
    },
}


def run(build: Callable[[Instance], Trainer], task: str, seed: int, seconds: float) -> dict:
    build(TASKS[task](seed)).step()  # keeps lazy imports off the clock
    instance = TASKS[task](seed)
    curve = train(build(instance), seconds, lambda: {"error": instance.quality()}).curve
    return {
        "error": math.inf if math.isnan(curve[-1]["error"]) else curve[-1]["error"],
        "curve": curve,
    }


def search(method: str, task: str, seeds: int, seconds: float, path: Path) -> None:
    runs = {label: [run(build, task, 0, seconds)] for label, build in GRIDS[method].items()}
    best = min(runs, key=lambda label: runs[label][0]["error"])
    runs[best] += [run(GRIDS[method][best], task, seed, seconds) for seed in range(1, seeds)]
    report.merge(path, method, {"best": best, "runs": runs})
    print(task, method, {k: [r["error"] for r in v] for k, v in runs.items()}, file=sys.stderr)


def summary(task: str, saved: dict) -> list[list[object]]:
    errors = {method: [r["error"] for r in e["runs"][e["best"]]] for method, e in saved.items()}
    ours = median(errors.get("ICPD", [math.nan]))
    return [
        [task, f"{method} ({saved[method]['best']})", f"{median(e):.1e}", f"{median(e) / ours:.3g}"]
        + [", ".join(f"{error:.1e}" for error in e)]
        for method, e in errors.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", nargs="*", choices=GRIDS, help="none: only print the table")
    parser.add_argument("--seconds", type=float, default=30.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args, rows = parser.parse_args(), []
    for task in args.tasks:
        path = args.results / f"physics-{task}-{args.seconds:g}s.json"
        # Cooper is far behind L-BFGS on the first task, so the others leave it out.
        usual = list(GRIDS) if task == "poisson" else ["ICPD", "L-BFGS"]
        for method in usual if args.only is None else args.only:
            search(method, task, args.seeds, args.seconds, path)
        rows += summary(task, report.load(path))
    print(report.table(["Task", "Method", "Median error", "÷ ICPD", "Each seed"], rows))


if __name__ == "__main__":
    main()
