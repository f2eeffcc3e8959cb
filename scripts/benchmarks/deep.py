"""Untuned torchsosp against grid-tuned Adam and Muon on deep networks, at equal CPU time.

The score is the loss plus a price on any violation, on a large fixed sample. Lower is better.
Every run is saved as it ends, in one JSON file for each task and budget, so processes can work on
different tasks at once. A peer's search on seed 0 is kept. The runs that are compared are replaced.
"""

from __future__ import annotations

import argparse
import gc
import math
import sys
import warnings
from itertools import product
from pathlib import Path

import torch

import report
import torchsosp as sosp
from budget import train
from deep_held_out import HELD_OUT
from deep_methods import FINALISTS, OURS, Method, peer
from deep_tables import Run, Runs, summary
from deep_tasks import TASKS, Dual, Task

ALL_TASKS = TASKS | HELD_OUT
GROUPS = [*FINALISTS, *OURS]
FAILED = dict.fromkeys(("score", "loss", "violation", "multiplier"), math.inf)
RATE_SPACING = 3  # the factor by which a search goes past the end of its grid


def rehearse(method: Method, task_class: type[Task]) -> None:
    """Steps on a spare model keep lazy imports, reading data and paging in code off the clock."""
    trainer = method.start(task_class(seed=0)).trainer
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer.step()
        trainer.step()


def train_and_score(method: Method, task_class: type[Task], seed: int, seconds: float) -> Run:
    rehearse(method, task_class)
    task = task_class(seed)
    session = method.start(task)
    task.draw()
    gc.collect()  # or the spare model would be freed on the clock
    steps, curve = train(session.trainer, seconds, observe=dict, points=1)
    spent = {"steps": steps, "seconds": curve[-1]["seconds"]}
    multiplier = session.multipliers().max().nan_to_num(math.inf, math.inf).item()
    return {**task.evaluate(), "multiplier": multiplier, **spent}


def run(method: Method, task_class: type[Task], seed: int, budget: float) -> Run:
    seconds = task_class.seconds * budget * method.share
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            result = train_and_score(method, task_class, seed, seconds)
        except sosp.NonFiniteError as error:
            warnings.warn(f"The run failed: {error}", stacklevel=1)
            result = {**FAILED, "steps": 0, "seconds": 0.0}
    progress = f"{result['score']:.4f} after {result['steps']} steps"
    print(f"{task_class.__name__}, {method.label}, seed {seed}: {progress}", file=sys.stderr)
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    return {"seed": seed, **result, "warnings": list(messages)}


def search(
    name: str, task_class: type[Task], duals: tuple[Dual, ...], path: Path, args: argparse.Namespace
) -> list[Method]:
    """A peer's settings, the best on seed 0 first. A best rate at the grid's end extends it."""
    key = f"{name}-search"
    scores: dict[str, float] = {} if args.again else report.load(path).get(key, {})
    methods = [peer(name, lr, dual) for lr, dual in product(task_class.rates, duals)]
    while True:
        for method in methods:
            if method.label not in scores:
                scores[method.label] = run(method, task_class, 0, args.budget)["score"]
                report.merge(path, key, scores)
        methods.sort(key=lambda method: scores[method.label])
        best, rates = methods[0], [method.lr for method in methods]
        if min(rates) < best.lr < max(rates):
            return methods
        factor = RATE_SPACING if best.lr == max(rates) else 1 / RATE_SPACING
        methods.append(peer(name, best.lr * factor, best.dual))


def entrants(
    task_class: type[Task], path: Path, args: argparse.Namespace
) -> list[tuple[str, Method]]:
    """The peers' finalists and our forms, each with its group. Muon takes Adam's best dual rule."""
    ranked = {}
    if FINALISTS.keys() & args.only:
        ranked["adam"] = search("adam", task_class, task_class.duals, path, args)
    if "muon" in args.only:
        ranked["muon"] = search("muon", task_class, (ranked["adam"][0].dual,), path, args)
    peers = [(name, method) for name in ranked for method in ranked[name][: FINALISTS[name]]]
    return peers + [(group, method) for group, method in OURS.items() if group in args.only]


def compare(task_class: type[Task], path: Path, args: argparse.Namespace) -> None:
    """All methods take turns on each seed, as a machine's speed can drift between runs."""
    groups: dict[str, Runs] = {}
    for seed, (group, method) in product(range(args.seeds), entrants(task_class, path, args)):
        runs = groups.setdefault(group, {})
        runs.setdefault(method.label, []).append(run(method, task_class, seed, args.budget))
        report.merge(path, group, {"machine": report.machine(), "runs": runs})


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tasks",
        nargs="+",
        choices=ALL_TASKS,
        default=list(TASKS),
        help=f"default: all but the held-out {' and '.join(HELD_OUT)}",
    )
    parser.add_argument(
        "--only",
        nargs="*",
        choices=GROUPS,
        default=[group for group in GROUPS if group != "no-scheduler"],
        help="default: all but no-scheduler; none: only print tables; muon needs adam, and adds it",
    )
    parser.add_argument("--budget", type=float, default=1.0, help="a multiple of each task's time")
    parser.add_argument("--seeds", type=int, default=3, help="how many (default: 3)")
    parser.add_argument("--again", action="store_true", help="repeat the peers' searches too")
    parser.add_argument("--results", type=Path, default=report.RESULTS, help="the JSON's folder")
    args = parser.parse_args()
    if not 0 < args.budget < math.inf or args.seeds < 1:
        parser.error("--budget and --seeds must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(1)
    for task_name in args.tasks:
        seconds = ALL_TASKS[task_name].seconds
        path, usual = (
            args.results / f"deep-{task_name}-{seconds * budget:g}s.json"
            for budget in (args.budget, 1)
        )
        compare(ALL_TASKS[task_name], path, args)
        saved = report.load(path)
        table = summary(saved, report.load(usual)) if saved else f"No results in {path} yet."
        print(f"\n### {task_name}, {seconds * args.budget:g}s\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
