"""Untuned torchsosp against grid-tuned peers on four minibatch tasks, at equal CPU time.

The score is the loss on all the data after projecting the final weights onto the constraints
and sets. Every peer clamps the weights that must not be negative.
Every run is saved as it ends, in one JSON file for each task and time budget. A group that is run
again replaces its own entry there, and the tables show all the entries.
"""

from __future__ import annotations

import argparse
import math
import sys
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch

import report
import torchsosp as sosp
from budget import Trainer, train
from problems.minibatch import TASKS, Task
from small.minibatch_methods import GROUPS, Method
from small.scoring import observe, score

BATCH = 256
REFERENCES = {"cooper": "÷ best Cooper", "adam": "÷ best Adam", "scpd": "÷ SCPD"}
Run = dict[str, Any]
Runs = dict[str, list[Run]]  # by the method's label, one for each seed


def prepare(method: Method, task_name: str, seed: int) -> tuple[Task, Trainer]:
    """A seed fixes the first weights and the batches, the same for every method."""
    task, generator = TASKS[task_name](seed), torch.Generator().manual_seed(seed)
    torch.manual_seed(seed)
    return task, method.build(task, lambda: torch.randint(task.rows, (BATCH,), generator=generator))


def run(method: Method, task_name: str, seed: int, seconds: float, steps: int | None) -> Run:
    try:
        # One step on a spare network keeps lazy imports off the clock.
        prepare(method, task_name, seed)[1].step()
        task, trainer = prepare(method, task_name, seed)
        fixed = steps and round(steps * method.share)
        progress = train(trainer, seconds * method.share, partial(observe, task), fixed_steps=fixed)
    except sosp.NonFiniteError as error:
        failure = {"score": math.inf, "violation": math.inf, "steps": 0, "curve": []}
        return {"seed": seed, "error": str(error), **failure}
    loss, violation = score(task)
    violation = math.inf if math.isnan(violation) else violation  # NaN would break the medians
    return {"seed": seed, "score": loss, "violation": violation, **progress._asdict()}


def run_group(
    name: str, task_name: str, seeds: int, seconds: float, steps: int | None, path: Path
) -> None:
    group = GROUPS[name]
    runs: Runs = {}

    def record(method: Method, seed: int) -> None:
        result = run(method, task_name, seed, seconds, steps)
        runs.setdefault(method.label, []).append(result)
        report.merge(path, name, {"machine": report.machine(), "runs": runs})
        print(f"{task_name}, {method.label}, seed {seed}: {result['score']:.4f}", file=sys.stderr)

    for method in group.methods:
        record(method, 0)
    ranked = sorted(group.methods, key=lambda method: runs[method.label][0]["score"])
    for method in ranked[: group.finalists]:
        for seed in range(1, seeds):
            record(method, seed)


def middle(runs: list[Run], figure: str = "score") -> float:
    return median(run[figure] for run in runs)


def shown(name: str, runs: Runs) -> Runs:
    """A grid is shown by its finalists, best first, and by its median setting."""
    finalists = GROUPS[name].finalists
    if finalists is None:
        return runs
    ranked = sorted(runs, key=lambda label: runs[label][0]["score"])
    best = sorted(ranked[:finalists], key=lambda label: middle(runs[label]))
    typical = ranked[len(ranked) // 2]
    return {label: runs[label] for label in best} | {f"{typical}, grid's median": runs[typical]}


def summary(saved: dict[str, Any]) -> str:
    groups = {name: shown(name, saved[name]["runs"]) for name in GROUPS if name in saved}
    leaders = {name: middle(next(iter(runs.values()))) for name, runs in groups.items()}
    references = [leaders.get(name, math.nan) for name in REFERENCES]
    rows = []
    for group in groups.values():
        for label, runs in group.items():
            ratios = [middle(runs) / reference for reference in references]
            rows.append(
                [
                    label,
                    f"{middle(runs):.4f}",
                    *("" if math.isnan(ratio) else f"{ratio:.3f}" for ratio in ratios),
                    f"{middle(runs, 'violation'):.1e}",
                    f"{middle(runs, 'steps'):.0f}",
                    ", ".join(f"{run['score']:.4f}" for run in runs),
                ]
            )
    header = ["Method", "Score", *REFERENCES.values(), "Violation", "Steps", "Each seed"]
    machines = "; ".join(sorted({saved[name]["machine"] for name in groups}))
    caption = f"Medians over seeds. The violation is before the projection. One thread; {machines}."
    return f"{report.table(header, rows)}\n\n{caption}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument(
        "--only", nargs="*", choices=GROUPS, default=list(GROUPS), help="none: only print tables"
    )
    parser.add_argument("--seconds", type=float, default=5.0, help="CPU time a run (default: 5)")
    parser.add_argument("--steps", type=int, help="this many steps a run, instead of a time")
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: 3)")
    parser.add_argument("--results", type=Path, default=report.RESULTS, help="the JSON's folder")
    args = parser.parse_args()
    if not 0 < args.seconds < math.inf or args.seeds < 1:
        parser.error("--seconds and --seeds must be positive")
    budget = f"{args.steps}steps" if args.steps else f"{args.seconds:g}s"
    for task_name in args.tasks:
        path = args.results / f"minibatch-{task_name}-{budget}.json"
        for name in args.only:
            run_group(name, task_name, args.seeds, args.seconds, args.steps, path)
        saved = report.load(path)
        print(f"\n### {task_name}, {budget}\n")
        print(summary(saved) if saved else f"No results in {path} yet.", flush=True)


if __name__ == "__main__":
    main()
