"""`Constrained` against hand-tuned dual ascent, around the same tuned optimizer at equal steps.

The tasks of `deep` that run for a time get as many steps as each optimizer makes in that time.
With `--sparse`, it times a step around SparseAdam instead.
"""

from __future__ import annotations

import argparse
import time
from functools import partial
from pathlib import Path
from statistics import median

import torch

import report
import torchsosp as sosp
from budget import Trainer
from deep.deep import ALL_TASKS, run
from deep.deep_methods import Method, MuonWithAdam, Session, fused_adam, peer, warm_up_and_decay
from deep.deep_tasks import Task

INNER = {"adam": fused_adam, "muon": MuonWithAdam}
STEPS = {
    "RobustCNN": (1000, 800),
    "TwoDomains": (1600, 1200),
    "Sparsity": (1250, 300),
    "Retain": (100, 25),
    "Bottleneck": (1000, 650),
    "Tether": (140, 20),
    "Mixer": (600, 400),
    "Recurrent": (750, 500),
}


def wrapped(inner: str, task: Task) -> Session:
    bound = sosp.Inequality(name="bound")
    optimizer = sosp.Constrained(INNER[inner](task, getattr(task, inner).lr), [bound])

    def step() -> None:
        optimizer.zero_grad()
        loss, values = task.measure(task.draw())
        bound(values)
        optimizer.constrain(loss).backward()
        optimizer.step()

    trainer = Trainer(step, optimizer, warm_up_and_decay)
    return Session(trainer, lambda: optimizer.multipliers["bound"])


def row(name: str, inner: str, args: argparse.Namespace) -> list[object]:
    task, path = ALL_TASKS[name], args.results / f"constrained-{name}-{inner}.json"
    steps = task.steps or STEPS[name][list(INNER).index(inner)]
    task = type(name, (task,), {"steps": steps})
    methods = {
        "ascent": peer(inner, getattr(task, inner)),
        "ours": Method(f"Constrained({inner})", partial(wrapped, inner)),
    }
    for seed in range(args.seeds):
        for side in args.only:
            report.merge(path, f"{side} {seed}", run(methods[side], task, seed, 1.0))
    saved = report.load(path)

    def figure(side: str, key: str) -> float:
        return median([one[key] for at, one in saved.items() if at.startswith(side)] or [torch.nan])

    theirs, own = (figure(side, "score") for side in methods)
    slower = figure("ours", "seconds") / figure("ascent", "seconds")
    return [name, inner, steps, *(f"{x:.3f}" for x in (theirs, own, own / theirs, slower))]


def sparse_step(constrained: bool, steps: int = 1000) -> float:
    """Seconds, on 400,000 rows of 32 with batches of 256."""
    table, bound = torch.nn.Embedding(400_000, 32, sparse=True), sosp.Inequality()
    optimizer = torch.optim.SparseAdam(table.parameters())
    optimizer = sosp.Constrained(optimizer, [bound]) if constrained else optimizer
    start = time.process_time()
    for rows in torch.randint(400_000, (steps, 256)):
        outputs = table(rows)
        loss = (outputs - 1).square().mean()
        if constrained:
            bound(outputs.mean() + 0.1)
            loss = optimizer.constrain(loss)
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return (time.process_time() - start) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=ALL_TASKS, default=list(ALL_TASKS))
    parser.add_argument("--inner", nargs="+", choices=INNER, default=list(INNER))
    parser.add_argument("--only", nargs="*", choices=["ascent", "ours"], default=["ascent", "ours"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sparse", action="store_true")
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.sparse:
        plain, ours = (min(sparse_step(one) for _ in range(3)) for one in (False, True))
        print(f"SparseAdam {1e3 * plain:.2f} ms, Constrained {1e3 * ours:.2f} ms")
        return
    rows = [row(name, inner, args) for name in args.tasks for inner in args.inner]
    header = ["Task", "Around", "Steps", "Dual ascent", "Constrained", "Ratio", "Ratio of times"]
    print(report.table(header, rows))


if __name__ == "__main__":
    main()
