"""The time of `Feasible` against the convex layers, of `argmin` against SLSQP, and their growth."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor

import report
import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes
from feasible.feasible import trained
from feasible.feasible_methods import Projection, cvxpylayers, ours, qpth
from feasible.feasible_tasks import (
    TASKS,
    TEST,
    Quadratic,
    Task,
    network,
    slsqp,
    solver_start,
    violations,
)

SEEDS, PROBLEMS = 3, 1024


def timed(function: Callable[[], Tensor]) -> tuple[float, Tensor]:
    began = time.process_time()
    found = function()
    return time.process_time() - began, found


def both_passes(layer: Projection, z: Tensor, x: Tensor) -> float:
    z = z.detach().requires_grad_()
    return timed(lambda: layer(z, x).square().sum().backward())[0]


def layers() -> str:
    """An untrained network's points meet few bounds, and a trained one's meet many."""
    task, rows = Quadratic(), []
    methods = {"ours": ours(task), "eval": ours(task).eval()}
    methods |= {"qpth": qpth(task), "cvxpylayers": cvxpylayers(task)}
    nets = {"Untrained": [], "Trained": []}
    for seed in range(SEEDS):
        nets["Trained"].append(trained("Feasible", task, (), seed, steps=60).net)
        nets["Untrained"].append(network(task, task.size))
    for kind in nets:
        for batch, repeats in ((64, 3), (1024, 1)):
            x, times = task.x[-batch:], {name: [] for name in methods}
            for net in nets[kind] * repeats:
                for name, layer in methods.items():
                    times[name].append(both_passes(layer, net(x), x))
            ms = {name: 1000 * median(values) for name, values in times.items()}
            ratio = min(ms["qpth"], ms["cvxpylayers"]) / ms["ours"]
            rows.append([kind, batch, *(f"{one:.0f}" for one in ms.values()), f"{ratio:.1f}"])
    header = ["Network", "Batch", "Feasible, ms", "In eval mode", "qpth", "cvxpylayers", "Speed-up"]
    return report.table(header, rows)


def minima(task: Task, x: Tensor) -> Tensor:
    rows = {"equalities": task.equalities, "inequalities": task.inequalities}
    return sosp.argmin(task.cost, solver_start(task).repeat(len(x), 1), x, **rows, strict=False)


def looped(task: Task, x: Tensor) -> Tensor:
    return torch.stack([slsqp(task, one) for one in x])


def solvers() -> str:
    """An answer counts if it is feasible to 1e-6, and within 1e-6 of the other's cost or below."""
    rows = []
    for name in ("Sine", "Arm"):
        task = TASKS[name]()
        x, costs, seconds = task.x[-PROBLEMS:], [], []
        for solve, repeats in ((minima, SEEDS), (looped, 1)):
            solve(task, x[:2])  # for lazy imports
            runs = [timed(partial(solve, task, x)) for _ in range(repeats)]
            y = runs[0][1]
            feasible = torch.maximum(*violations(task, y, x)) < 1e-6
            costs.append(task.cost(y, x).where(feasible, torch.inf))
            seconds.append(median(one for one, _ in runs))
        best = torch.minimum(*costs)
        solved = [int((one.isfinite() & (one <= best + 1e-6)).sum()) for one in costs]
        times = f"{seconds[0]:.2f}", f"{seconds[1]:.1f}", f"{seconds[1] / seconds[0]:.0f}"
        means = [f"{one[-TEST:].mean():.6f}" for one in costs]
        rows.append([name, *times, *solved, *means])
    header = ["Task", "argmin, s", "SLSQP, s", "Speed-up", "argmin solves", "SLSQP solves"]
    return report.table([*header, "argmin's test cost", "SLSQP's"], rows)


def cost_of_batch(name: str, batch: int) -> str:
    torch.manual_seed(0)
    task = TASKS[name]()
    z = solver_start(task) + (3 if name == "Quadratic" else 0.1) * torch.randn(batch, task.size)
    layer, x = ours(task), task.x[:batch]
    both_passes(layer, z[:2], x[:2])
    before = peak_bytes()
    seconds = both_passes(layer, z, x)
    return f"{seconds:.2f} s, {(peak_bytes() - before) / 2**20:.0f} MiB"


def growth() -> str:
    names = "Quadratic", "Arm"
    rows = [
        [batch, *(in_new_process(cost_of_batch, name, batch) for name in names)]
        for batch in (64, 256, 1024, 4096, 8192)
    ]
    return report.table(["Batch", *names], rows)


PARTS = {part.__name__: part for part in (layers, solvers, growth)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().only:
        print(PARTS[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
