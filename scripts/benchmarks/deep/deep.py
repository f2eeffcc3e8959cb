"""Untuned torchsosp against tuned Adam and Muon on deep networks, at equal steps or CPU time.

The score is the loss plus a price on any violation, on a large fixed sample. Lower is better.
Every run is saved as it ends, in one JSON file for each task and budget, so processes can work on
different tasks at once. A group that is run again replaces its own entry there.
"""

from __future__ import annotations

import argparse
import gc
import math
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import torch

import report
import torchsosp as sosp
from budget import train
from deep.deep_held_out import HELD_OUT
from deep.deep_methods import OURS, PEERS, Method, peer
from deep.deep_shapes import SHAPES
from deep.deep_tables import Run, summary
from deep.deep_tasks import TASKS, Setting, Task

ALL_TASKS = SHAPES | TASKS | HELD_OUT
USUAL_GROUPS = [*PEERS, "scpd", "barrier-al"]
FAILED = dict.fromkeys(("score", "loss", "violation", "multiplier"), math.inf)
RATE_SPACING = 3  # the factor by which a search goes past the end of its grid
CURVE_POINTS, CURVE_BATCHES = 10, 10


def rehearse(method: Method, task_class: type[Task]) -> None:
    """Steps on a spare model keep lazy imports, reading data and paging in code off the clock."""
    trainer = method.start(task_class(seed=0)).trainer
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer.step()
        trainer.step()


def train_and_score(method: Method, task_class: type[Task], seed: int, budget: float) -> Run:
    rehearse(method, task_class)
    task = task_class(seed)
    session = method.start(task)
    task.draw()
    gc.collect()  # or the spare model would be freed on the clock
    fixed = task.steps and round(task.steps * budget)
    observe = partial(task.evaluate, CURVE_BATCHES) if fixed else dict
    steps, curve = train(session.trainer, task.seconds * budget, observe, CURVE_POINTS, fixed)
    spent = {"steps": steps, "seconds": curve[-1]["seconds"], "curve": curve}
    multiplier = session.multipliers().max().nan_to_num(math.inf, math.inf).item()
    return {**task.evaluate(), "multiplier": multiplier, **spent}


def run(method: Method, task_class: type[Task], seed: int, budget: float) -> Run:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            result = train_and_score(method, task_class, seed, budget * method.share)
        except sosp.NonFiniteError as error:
            warnings.warn(f"The run failed: {error}", stacklevel=1)
            result = {**FAILED, "steps": 0, "seconds": 0.0, "curve": []}
    progress = f"{result['score']:.4f} after {result['steps']} steps"
    print(f"{task_class.__name__}, {method.label}, seed {seed}: {progress}", file=sys.stderr)
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    return {"seed": seed, **result, "warnings": list(messages)}


def search(name: str, task_class: type[Task], budget: float) -> Setting:
    """A peer's best setting on seed 0. A best rate at the grid's end extends the grid."""
    scores: dict[Setting, float] = {}
    untried = [Setting(*pair) for pair in product(task_class.rates, task_class.duals)]
    while True:
        scores |= {one: run(peer(name, one), task_class, 0, budget)["score"] for one in untried}
        best, rates = min(scores, key=scores.__getitem__), [one.lr for one in scores]
        if min(rates) < best.lr < max(rates):
            print(f"{task_class.__name__}.{name} = {best}", flush=True)
            return best
        factor = RATE_SPACING if best.lr == max(rates) else 1 / RATE_SPACING
        untried = [best._replace(lr=best.lr * factor)]


def entrant(group: str, task_class: type[Task], args: argparse.Namespace) -> Method:
    if group in OURS:
        return OURS[group]
    recorded = getattr(task_class, group)
    return peer(group, search(group, task_class, args.budget) if args.search else recorded)


def compare(task_class: type[Task], path: Path, args: argparse.Namespace) -> None:
    """All methods take turns on each seed, as a machine's speed can drift between runs."""
    methods = {group: entrant(group, task_class, args) for group in args.only}
    runs: dict[str, list[Run]] = {group: [] for group in methods}
    for seed, (group, method) in product(range(args.seeds), methods.items()):
        runs[group].append(run(method, task_class, seed, args.budget))
        entry = {"machine": report.machine(), "label": method.label, "runs": runs[group]}
        report.merge(path, group, entry)


def results_file(results: Path, task_name: str, budget: float = 1.0) -> Path:
    return results / f"deep-{task_name}-{budget:g}x.json"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks",
        nargs="+",
        choices=ALL_TASKS,
        default=[*SHAPES, *TASKS],
        help=f"default: all but the held-out {' and '.join(HELD_OUT)}",
    )
    parser.add_argument(
        "--only",
        nargs="*",
        choices=[*PEERS, *OURS],
        default=USUAL_GROUPS,
        help=f"default: {' '.join(USUAL_GROUPS)}; none: only print tables",
    )
    parser.add_argument("--budget", type=float, default=1.0, help="a factor on each run's length")
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: 3)")
    parser.add_argument("--search", action="store_true", help="tune the peers again")
    parser.add_argument("--results", type=Path, default=report.RESULTS, help="the JSON's folder")
    args = parser.parse_args()
    if not 0 < args.budget < math.inf or args.seeds < 1:
        parser.error("--budget and --seeds must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(1)
    for task_name in args.tasks:
        path = results_file(args.results, task_name, args.budget)
        compare(ALL_TASKS[task_name], path, args)
        saved = report.load(path)
        table = summary(saved) if saved else f"No results in {path} yet."
        print(f"\n### {task_name}, budget {args.budget:g}\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
