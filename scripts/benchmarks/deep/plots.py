"""Plots of the saved deep, minibatch and physics results."""

from __future__ import annotations

import argparse
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

import report
from deep.deep import results_file
from deep.deep_shapes import SHAPES
from small.minibatch import shown

MINIBATCH = {"scpd": "SCPD", "less-time": "SCPD, half the time", "cooper": "Cooper, best of 18"}
DEEP = {"scpd": "SCPD, untuned", "muon": "Muon, tuned", "adam": "Adam, tuned"}
TASKS = ("parity", "neyman-pearson", "orthogonal")


def draw(axes, runs: list[dict], figure: str, label: str, against: str = "seconds") -> None:
    """The median over seeds at each observation."""
    points = list(zip(*(run["curve"] for run in runs), strict=False))[1:]
    places, values = ([median(p[key] for p in at) for at in points] for key in (against, figure))
    axes.plot(places, values, label=label)
    axes.set(yscale="log", xlabel="CPU seconds" if against == "seconds" else against)


def shapes(axes, task: str, results: Path) -> None:
    saved = report.load(results_file(results, task))
    for group, label in DEEP.items():
        if group in saved:
            draw(axes, saved[group]["runs"], "score", label, against="steps")
    axes.set(title=task, yscale="linear", ylabel="score (lower is better)")


def minibatch(axes, task: str, figure: str, results: Path) -> None:
    saved = report.load(results / f"minibatch-{task}-5s.json")
    for group, label in MINIBATCH.items():
        if group in saved:
            draw(axes, next(iter(shown(group, saved[group]["runs"]).values())), figure, label)
    axes.set(title=task, ylabel=f"{figure} on all the data")


def physics(axes, task: str, results: Path) -> None:
    for method, entry in report.load(results / f"physics-{task}-30s.json").items():
        label = method if method == "ICPD" else f"{method}, best setting"
        draw(axes, entry["runs"][entry["best"]], "error", label)
    axes.set(title=task, ylabel="relative L2 error")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    parser.add_argument("--to", type=Path, help="the pictures' folder (default: the results')")
    args = parser.parse_args()
    sizes = {"shapes": (1, 3), "minibatch": (2, 3), "physics": (1, 3)}
    figures = {k: Figure((4 * c, 3 * r), layout="constrained") for k, (r, c) in sizes.items()}
    grids = {name: figure.subplots(*sizes[name]) for name, figure in figures.items()}
    for axes, task in zip(grids["shapes"], SHAPES, strict=True):
        shapes(axes, task, args.results)
    for row, figure in zip(grids["minibatch"], ("loss", "violation"), strict=True):
        for axes, task in zip(row, TASKS, strict=True):
            minibatch(axes, task, figure, args.results)
    for axes, task in zip(grids["physics"], ("poisson", "burgers", "wide"), strict=True):
        physics(axes, task, args.results)
    for name, figure in figures.items():
        figure.axes[0].legend(loc="best", fontsize="small", framealpha=0.5)
        figure.savefig((args.to or args.results) / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
