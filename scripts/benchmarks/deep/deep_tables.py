"""A table of the saved runs of the deep benchmark."""

from __future__ import annotations

from statistics import median
from typing import Any

import report
from deep.deep_methods import OURS, PEERS

Run = dict[str, Any]
Runs = dict[str, list[Run]]  # by the method's label, in the order of the seeds
HEADER = (
    *("Method", "Score", "÷ better peer", "Loss", "Violation", "Multiplier"),
    *("Steps", "Seconds", "Each seed"),
)


def middle(runs: list[Run], figure: str) -> float:
    return median(run[figure] for run in runs)


def summary(saved: dict[str, Any]) -> str:
    entries = [saved[group] for group in (*PEERS, *OURS) if group in saved]
    peers = [middle(saved[group]["runs"], "score") for group in PEERS if group in saved]
    rows = [_row(entry["label"], entry["runs"], min(peers, default=None)) for entry in entries]
    machines = "; ".join(sorted({entry["machine"] for entry in entries}))
    caption = f"Medians over seeds. The violation is the worst entry's. One thread; {machines}."
    remarks = [
        f"- {entry['label']}, seed {run['seed']}: {message}"
        for entry in entries
        for run in entry["runs"]
        for message in run["warnings"]
    ]
    return "\n\n".join(filter(None, [report.table(HEADER, rows), caption, "\n".join(remarks)]))


def _row(label: str, runs: list[Run], peer_score: float | None) -> list[str]:
    score = middle(runs, "score")
    return [
        label,
        f"{score:.4f}",
        f"{score / peer_score:.3f}" if peer_score else "",
        f"{middle(runs, 'loss'):.4f}",
        f"{middle(runs, 'violation'):.1e}",
        f"{middle(runs, 'multiplier'):.3g}",
        f"{middle(runs, 'steps'):.0f}",
        f"{middle(runs, 'seconds'):.1f}",
        ", ".join(f"{run['score']:.4f}" for run in runs),
    ]
