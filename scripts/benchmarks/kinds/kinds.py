"""Untuned torchsosp against Adam with a searched dual ascent, on 15 kinds of small job.

A cell is the mean score over the seeds, divided by the peer's. Lower is better. Each method's runs
replace its own file, so processes can work on different methods at once.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean
from unittest.mock import patch

import torch
from matplotlib.figure import Figure

import report
import torchsosp as sosp
from kinds.kind_methods import Figures, search, with_ours, with_peer
from kinds.kind_tasks import DEVELOPED, Kind
from kinds.kinds_held_out import HELD_OUT
from torchsosp.minibatch.dual import rule
from torchsosp.minibatch.tuning import TUNING

KINDS = DEVELOPED | HELD_OUT
Method = Callable[[Kind, bool], Figures]  # with whether lr follows a schedule


def changed(target: object, name: str, value: object) -> Method:
    """`Constrained`, with one part of its rule replaced."""

    def run(task: Kind, scheduled: bool) -> Figures:
        with patch.object(target, name, value):
            return with_ours("Constrained", task, scheduled)

    return run


def tuned(**values: float) -> Method:
    return changed(sosp.Constrained, "_tuning", replace(TUNING, **values))


ABLATIONS = {
    "first-unit": tuned(unit_memory=1e30),
    "no-patience": tuned(patience=1e-9),
    "first-scale": changed(rule, "_next_scale", lambda layout, scale, *_: scale),
    "no-proportional": changed(rule, "applied", lambda layout, state, multipliers, *_: multipliers),
    "no-integral": tuned(dual_gain=0.0, clear_gain=0.0),
    "one-gain": tuned(clear_gain=0.0),
    "no-haste": tuned(haste=0.0),
    "no-ceiling": tuned(free_units=1e9, near_units=1e9),
}
OURS = {name: partial(with_ours, name) for name in ("Constrained", "SCPD")}
METHODS: dict[str, Method] = {
    "peer": lambda task, scheduled: with_peer(task, task.peer, scheduled),
    **OURS,
    **ABLATIONS,
}


def results_file(method: str, args: argparse.Namespace) -> Path:
    return args.results / f"kinds-{method}{'-constant' * args.constant}.json"


def run(method: str, name: str, args: argparse.Namespace) -> None:
    runs = []
    for seed in range(args.seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figures = METHODS[method](KINDS[name](seed), not args.constant)
        runs.append({**figures, "warnings": [str(one.message) for one in caught]})
    print(name, method, *(f"{one['score']:.4f}" for one in runs), file=sys.stderr)
    report.merge(results_file(method, args), name, runs)


def scores(method: str, args: argparse.Namespace) -> dict[str, float]:
    saved = report.load(results_file(method, args))
    return {name: mean(one["score"] for one in saved[name]) for name in KINDS if name in saved}


def ratios(method: str, args: argparse.Namespace) -> dict[str, float]:
    peer = scores("peer", args)
    return {name: own / peer[name] for name, own in scores(method, args).items() if name in peer}


def summary(args: argparse.Namespace) -> str:
    peer = scores("peer", args)
    rows = [["The peer's score", *(f"{score:.3g}" for score in peer.values()), ""]]
    for method in (*OURS, *ABLATIONS):
        if found := ratios(method, args):
            cells = (f"{found[name]:.2f}" if name in found else "" for name in peer)
            rows.append([method, *cells, f"{geometric_mean(found.values()):.3f}"])
    return report.table(["", *peer, "Geometric mean"], rows)


def plot(args: argparse.Namespace) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes, names = figure.subplots(), list(scores("peer", args))
    for shift, method in zip((-0.2, 0.2), OURS, strict=True):
        found = ratios(method, args)
        heights = [found[name] - 1 for name in names]
        label = f"{method}, untuned: {geometric_mean(found.values()):.2f} in the geometric mean"
        axes.bar(torch.arange(len(names)) + shift, heights, 0.4, bottom=1, label=label)
    axes.axhline(1, color="black", label="Adam, best of 13 settings of the multiplier")
    axes.set_xticks(range(len(names)), names)
    axes.tick_params("x", labelrotation=30)
    axes.set_ylabel("score over the peer's\n(lower is better)")
    axes.set_yscale("log")
    axes.set_yticks(ticks := [0.5, 1, 2, 4], map(str, ticks))
    axes.minorticks_off()
    axes.legend(fontsize="small", loc="upper left")
    figure.savefig(args.plot, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--only", nargs="*", choices=METHODS, default=["peer", *OURS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--constant", action="store_true", help="no schedule for lr")
    parser.add_argument("--search", action="store_true", help="only print the peer's best settings")
    parser.add_argument("--plot", type=Path, help="save a picture there")
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.kinds:
        if args.search:
            weight, best = search(KINDS[name])
            print(f"{name}: a weight of {weight:.3g} meets the bound, and {best} is best")
            continue
        for method in args.only:
            run(method, name, args)
    print(summary(args))
    if args.plot:
        plot(args)


if __name__ == "__main__":
    main()
