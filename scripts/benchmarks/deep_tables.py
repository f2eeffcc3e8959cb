"""Rank the saved runs of the deep benchmark, and make a table of them."""

from __future__ import annotations

from statistics import median
from typing import Any

import report
from deep_methods import FINALISTS, OURS

Run = dict[str, Any]
Runs = dict[str, list[Run]]  # by the method's label, in the order of the seeds
HEADER = (
    *("Method", "Score", "÷ tuned Adam", "Loss", "Violation", "Multiplier"),
    *("Steps", "Step ÷ Adam's", "Each seed"),
)


def middle(runs: list[Run], figure: str) -> float:
    return median(run[figure] for run in runs)


def best_runs(saved: dict[str, Any], group: str) -> tuple[str, list[Run]]:
    """The setting with the lowest median. One that still lacks seeds cannot win by luck."""
    runs = saved[group]["runs"]
    label = min(runs, key=lambda label: (-len(runs[label]), middle(runs[label], "score")))
    return label, runs[label]


def summary(saved: dict[str, Any], usual: dict[str, Any]) -> str:
    """Ratios are to Adam in `saved`, or else in `usual`, the results at the task's own budget."""
    groups = [group for group in (*FINALISTS, *OURS) if group in saved]
    shown = dict(best_runs(saved, group) for group in groups)
    with_adam = saved if "adam" in saved else usual
    adam = best_runs(with_adam, "adam")[1] if "adam" in with_adam else None
    table = report.table(HEADER, [_row(label, runs, adam) for label, runs in shown.items()])
    machines = "; ".join(sorted({saved[group]["machine"] for group in groups}))
    caption = f"Medians over seeds. The violation is the worst entry's. One thread; {machines}."
    if adam and "adam" not in saved:
        caption += " The ratios are to Adam at the task's usual budget."
    remarks = [
        f"- {label}, seed {run['seed']}: {message}"
        for label, runs in shown.items()
        for run in runs
        for message in run["warnings"]
    ]
    return "\n\n".join(filter(None, [table, caption, "\n".join(remarks)]))


def _row(label: str, runs: list[Run], adam: list[Run] | None) -> list[str]:
    score = middle(runs, "score")
    adam_step, step = _step_seconds(adam or []), _step_seconds(runs)
    return [
        label,
        f"{score:.4f}",
        f"{score / middle(adam, 'score'):.3f}" if adam else "",
        f"{middle(runs, 'loss'):.4f}",
        f"{middle(runs, 'violation'):.1e}",
        f"{middle(runs, 'multiplier'):.3g}",
        f"{middle(runs, 'steps'):.0f}",
        f"{step / adam_step:.2f}" if step and adam_step else "",
        ", ".join(f"{run['score']:.4f}" for run in runs),
    ]


def _step_seconds(runs: list[Run]) -> float | None:
    times = [run["seconds"] / run["steps"] for run in runs if run["steps"]]
    return median(times) if times else None
