"""SCPD with a closure, in the ordinary loop, and with accumulation, at an equal number of steps.

Accumulation cuts the same batches into four parts. Adam, at the middle of its grid and on the first
seed only, shows what that costs any optimizer. BatchNorm on parts makes RobustCNN another model.
"""

from __future__ import annotations

import argparse
import gc
import sys
import time
from functools import partial

import torch

import report
import torchsosp as sosp
from budget import train
from costs.activation_meter import peak_saved_bytes
from deep import deep_methods
from deep.deep import rehearse
from deep.deep_methods import OURS, Method
from deep.deep_tables import Run, Runs, middle
from deep.deep_tasks import TASKS, Retain, Task

PARTS = 4
METERED_STEPS = 3  # the first measures curvature, and the last does not
CLOSURE, LOOP = OURS["scpd"], OURS["loop"]
ACCUMULATED = Method(
    f"SCPD, {PARTS} parts", partial(deep_methods.ours, sosp.SCPD, loop=True, parts=PARTS)
)
HEADER = (
    *("Method", "Score", "Range", "CPU seconds", "Peak MiB", "Usual MiB"),
    *("Score ratio", "Time ratio", "Peak ratio"),
)


def adams(task_class: type[Task]) -> tuple[Method, Method]:
    adam = partial(deep_methods.adam, **task_class.adam._asdict())
    return Method("Adam", adam), Method(f"Adam, {PARTS} parts", partial(adam, parts=PARTS))


def run(method: Method, task_class: type[Task], seed: int, steps: int) -> Run:
    task = task_class(seed)
    trainer = method.start(task).trainer
    gc.collect()  # or the last model would be freed on the clock
    start = time.process_time()
    train(trainer, 1.0, observe=dict, points=1, fixed_steps=steps)
    seconds = time.process_time() - start
    return {"seed": seed, "seconds": seconds, **task.evaluate()}


def saved_mebibytes(method: Method, task_class: type[Task]) -> list[float]:
    """The peak of each step in a short run of its own, as the meter slows the steps."""
    task = task_class(seed=0)
    step = method.start(task).trainer.step
    return [peak_saved_bytes(step, task.model.parameters()) / 2**20 for _ in range(METERED_STEPS)]


def compare(task_class: type[Task], steps: int, seeds: int) -> tuple[Runs, dict[str, list[float]]]:
    """The methods take turns, as a machine's speed can drift between runs."""
    forms, runs = [CLOSURE, LOOP, ACCUMULATED], {}
    methods = [*forms, *adams(task_class)]
    for method in methods:
        rehearse(method, task_class)
    for seed in range(seeds):
        for method in forms if seed else methods:
            result = run(method, task_class, seed, steps)
            runs.setdefault(method.label, []).append(result)
            print(f"{task_class.__name__}, {method.label}: {result}", file=sys.stderr)
    return runs, {method.label: saved_mebibytes(method, task_class) for method in methods}


def summary(runs: Runs, saved: dict[str, list[float]]) -> str:
    rows, above = [], None
    for label, own in runs.items():
        scores = [result["score"] for result in own]
        score, seconds, peak = middle(own, "score"), middle(own, "seconds"), max(saved[label])
        row = [label, f"{score:.4f}", f"{min(scores):.4f} to {max(scores):.4f}"]
        row += [f"{figure:.2f}" for figure in (seconds, peak, min(saved[label]))]
        if above is None or label == "Adam":
            row += [""] * 3
        else:
            row += [f"{a / b:.3f}" for a, b in zip((score, seconds, peak), above, strict=True)]
        rows.append(row)
        above = score, seconds, peak
    return report.table(HEADER, rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--steps", type=int, default=300, help="default: 300")
    parser.add_argument("--retain-steps", type=int, default=30, help="for Retain (default: 30)")
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: 3)")
    args = parser.parse_args()
    if min(args.steps, args.retain_steps, args.seeds) < 1:
        parser.error("--steps, --retain-steps and --seeds must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(1)
    for name in args.tasks:
        steps = args.retain_steps if TASKS[name] is Retain else args.steps
        table = summary(*compare(TASKS[name], steps, args.seeds))
        print(f"\n### {name}, {steps} steps\n\n{table}", flush=True)
    print(
        "\nMedians over seeds. Ratios are to the row above. MiB are of tensors saved for backward "
        "passes: the peak is that of a step that measures curvature, and the usual figure that of "
        f"one that does not. One thread; {report.machine()}."
    )


if __name__ == "__main__":
    main()
