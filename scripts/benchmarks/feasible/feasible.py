"""Networks whose answers must be feasible: untuned SCPD with `Feasible`, against tuned peers.

Each trains for 600 steps of 64 inputs, with a cosine schedule, and answers 833 new inputs. The gap
is the mean cost's distance above SLSQP's. With `--search`, the peers first try their grids on
seed 0. Runs are saved as they end, and `--resume` keeps those that are there.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from functools import partial
from itertools import product
from statistics import mean

import torch
from torch import nn

import report
import torchsosp as sosp
from feasible.feasible_methods import DC3, Penalized, Projected, cvxpylayers, ours
from feasible.feasible_tasks import TASKS, TEST, TRAINING, Task, slsqp, violations

STEPS, BATCH = 600, 64
SAVED = report.RESULTS / "feasible.json"
METHODS = {
    "Feasible": partial(Projected, ours),
    "penalty": Penalized,
    "DC3": DC3,
    "cvxpylayers": partial(Projected, cvxpylayers),  # qpth has the same answers, and is slower
}
# Adam's rate, then the penalty's weight, then the rate of DC3's correction.
GRIDS = {
    "penalty": list(product((1e-3, 3e-3, 1e-2), (1, 10, 100, 1000))),
    "DC3": [
        (1e-3, 10, 1e-4),
        (3e-3, 10, 1e-4),
        (1e-3, 1, 1e-3),
        (3e-3, 10, 1e-3),
        (1e-3, 10, 1e-2),
    ],
    "cvxpylayers": [(1e-3,), (3e-3,)],
}
# The best of those. cvxpylayers has not been searched, and takes the rate that the others chose.
_LINEAR = {"Feasible": (), "penalty": (3e-3, 1), "DC3": (3e-3, 10, 1e-3), "cvxpylayers": (3e-3,)}
TUNED = {
    "Quadratic": _LINEAR,
    "Sine": _LINEAR,
    "Arm": {"Feasible": (), "penalty": (3e-3, 1), "DC3": (1e-3, 10, 1e-4)},
}
# SLSQP's mean cost on the test inputs. `--optimum` finds it again.
OPTIMUM = {"Quadratic": -15.046859, "Sine": -11.592252, "Arm": 0.796245}


def trained(method: str, task: Task, setting: tuple, seed: int, steps: int = STEPS) -> nn.Module:
    torch.manual_seed(seed)
    model = METHODS[method](task, *setting[1:])
    weights = model.parameters()
    optimizer = torch.optim.Adam(weights, setting[0]) if setting else sosp.SCPD(weights)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        loss = model.loss(task.x[torch.randint(TRAINING, (BATCH,))])
        (loss if setting else optimizer.constrain(loss)).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    return model.eval()


def run(name: str, method: str, setting: tuple, seed: int) -> dict[str, float]:
    task, began = TASKS[name](), time.process_time()
    model = trained(method, task, setting, seed)
    found, x = {"seconds": time.process_time() - began}, task.x[-TEST:]
    with torch.no_grad():
        y = model(x)
        equal, unequal = violations(task, y, x)
        found |= {"cost": task.cost(y, x).mean(), "violation": equal.maximum(unequal).mean()}
        found |= {"equalities": equal.max(), "inequalities": unequal.max()}
        if method == "Feasible":
            single, x = TASKS[name](torch.float32), x.float()
            y = ours(single).eval()(model.net.float()(x), x)
            found["float32"] = torch.cat(violations(single, y, x)).max()
    return {key: float(value) for key, value in found.items()}


def gap(name: str, found: dict[str, float]) -> float:
    return (found["cost"] - OPTIMUM[name]) / abs(OPTIMUM[name])


def row(name: str, method: str, args: argparse.Namespace, done: dict) -> list[str]:
    def result(setting: tuple, seed: int) -> dict[str, float]:
        if (key := f"{name} {method} {setting} {seed}") not in done:
            done[key] = run(name, method, setting, seed)
            report.merge(SAVED, key, done[key])
            print(key, {k: float(f"{v:.6g}") for k, v in done[key].items()}, file=sys.stderr)
        return done[key]

    def score(setting: tuple) -> float:
        """The gap, plus the mean of each answer's worst violation."""
        found = result(setting, 0)
        total = abs(gap(name, found)) + found["violation"]
        return math.inf if math.isnan(total) else total

    setting = (
        min(GRIDS[method], key=score) if args.search and method in GRIDS else TUNED[name][method]
    )
    runs = [result(setting, seed) for seed in range(args.seeds)]
    worst = [
        f"{max(one[key] for one in runs):.0e}" if key in runs[0] else ""
        for key in ("equalities", "inequalities", "float32")
    ]
    gaps = ", ".join(f"{100 * gap(name, one):.3f}" for one in runs)
    seconds = f"{mean(one['seconds'] for one in runs):.0f}"
    return [name, f"{method} {setting or ''}", gaps, *worst, seconds]


def optimum(name: str) -> float:
    task = TASKS[name]()
    x = task.x[-TEST:]
    y = torch.stack([slsqp(task, one) for one in x])
    if torch.cat(violations(task, y, x)).max() > 1e-6:
        raise RuntimeError(f"SLSQP left some of {name}'s answers infeasible.")
    return task.cost(y, x).mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--search", action="store_true", help="tune the peers again")
    parser.add_argument("--resume", action="store_true", help="keep the saved runs")
    parser.add_argument("--optimum", action="store_true", help="solve the test inputs again")
    args = parser.parse_args()
    if args.optimum:
        OPTIMUM.update({name: optimum(name) for name in args.tasks})
        print(f"The optima are {OPTIMUM}.\n")
    done = report.load(SAVED) if args.resume else {}
    pairs = [(name, method) for name in args.tasks for method in args.only if method in TUNED[name]]
    header = ["Task", "Method", "Gap in %, each seed", "Equalities", "Inequalities"]
    rows = [row(name, method, args, done) for name, method in pairs]
    print(report.table([*header, "Either, in float32", "Seconds"], rows))


if __name__ == "__main__":
    main()
