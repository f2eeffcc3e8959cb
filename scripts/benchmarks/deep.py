"""Untuned torchsosp against grid-tuned Adam and Muon on deep networks, at equal CPU time.

The score is the loss plus a price on any violation, on a large fixed sample. Lower is better.
Every run is saved as it ends, in one JSON file for each task and budget, so processes can work on
different tasks at once. A peer's saved runs are kept, and torchsosp's are replaced.
"""

from __future__ import annotations

import argparse
import gc
import math
import sys
import warnings
from pathlib import Path

import torch

import deep_methods
import report
import torchsosp as sosp
from budget import train
from deep_held_out import HELD_OUT
from deep_methods import FINALISTS, OURS, Method
from deep_tables import BESIDE, Run, Runs, best_runs, finalists, summary
from deep_tasks import TASKS, Task

ALL_TASKS = TASKS | HELD_OUT
GROUPS = [*FINALISTS, *OURS]
FAILED = dict.fromkeys(("score", "loss", "violation", "multiplier"), math.inf)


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
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    return {"seed": seed, **result, "warnings": list(messages)}


def methods_of(group: str, task_class: type[Task], path: Path) -> list[Method]:
    if group in OURS:
        return [OURS[group]]
    adams = deep_methods.grid("Adam", deep_methods.adam, task_class.rates, task_class.duals)
    if group == "adam":
        return adams
    winner, _ = best_runs(report.load(path), "adam")
    duals = tuple(method.dual for method in adams if method.label == winner)
    return deep_methods.grid("Muon", deep_methods.muon, task_class.rates, duals)


def run_group(group: str, task_name: str, path: Path, args: argparse.Namespace) -> None:
    task_class = ALL_TASKS[task_name]
    methods = {method.label: method for method in methods_of(group, task_class, path)}
    runs: Runs = {}
    if group in FINALISTS and not (args.again and group in args.only):
        saved = report.load(path).get(group, {}).get("runs", {})
        runs = {label: saved[label] for label in methods if label in saved}

    def complete(label: str, seeds: int) -> None:
        for seed in range(len(runs.get(label, [])), seeds):
            result = run(methods[label], task_class, seed, args.budget)
            runs.setdefault(label, []).append(result)
            report.merge(path, group, {"machine": report.machine(), "runs": runs})
            progress = f"{result['score']:.4f} after {result['steps']} steps"
            print(f"{task_name}, {label}, seed {seed}: {progress}", file=sys.stderr)

    if group == "scpd" and "adam" in report.load(path):
        return run_beside_adam(task_name, path, args)
    for label in methods:
        complete(label, 1)
    for label in finalists(runs, FINALISTS.get(group, 1)):
        complete(label, args.seeds)


def run_beside_adam(task_name: str, path: Path, args: argparse.Namespace) -> None:
    """SCPD takes turns with the grid's winner, as a machine's speed can drift between runs."""
    task_class, (winner, _) = ALL_TASKS[task_name], best_runs(report.load(path), "adam")
    (adam,) = (one for one in methods_of("adam", task_class, path) if one.label == winner)
    runs: dict[str, list[Run]] = {BESIDE: [], "scpd": []}
    for seed in range(args.seeds):
        for group, method in zip(runs, (adam, OURS["scpd"]), strict=True):
            runs[group].append(run(method, task_class, seed, args.budget))
            saved = {"machine": report.machine(), "runs": {method.label: runs[group]}}
            report.merge(path, group, saved)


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
    parser.add_argument("--again", action="store_true", help="replace the peers' saved runs too")
    parser.add_argument("--results", type=Path, default=report.RESULTS, help="the JSON's folder")
    args = parser.parse_args()
    if not 0 < args.budget < math.inf or args.seeds < 1:
        parser.error("--budget and --seeds must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    torch.set_num_threads(1)
    wanted = {*args.only, "adam"} if "muon" in args.only else set(args.only)
    for task_name in args.tasks:
        seconds = ALL_TASKS[task_name].seconds
        path, usual = (
            args.results / f"deep-{task_name}-{seconds * budget:g}s.json"
            for budget in (args.budget, 1)
        )
        for group in sorted(wanted, key=GROUPS.index):
            run_group(group, task_name, path, args)
        saved = report.load(path)
        table = summary(saved, report.load(usual)) if saved else f"No results in {path} yet."
        print(f"\n### {task_name}, {seconds * args.budget:g}s\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
