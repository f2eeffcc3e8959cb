"""The five tables of the two Newton-CG papers, with our figures beside theirs."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

import report
import torchsosp as sosp
from problems.tables import TABLES, Table

FORMS = ("default", "paper")
OUTLIER = 100  # a run that ends this many times above the published figure missed the answer


def solved(table: Table, row: tuple[int, ...], form: str, seed: int) -> dict[str, Any]:
    instance, optimizer_class = table.build(*row, seed), getattr(sosp, table.optimizer)
    build = optimizer_class.paper if form == "paper" else optimizer_class
    optimizer = build(instance.params, instance.constraints, tol=table.tol)
    if form == "paper":
        # Near bounds the published damping needs thousands of steps for the last digits. Stop
        # 20 steps into the last barrier subproblem; methods without a barrier run to the end.
        for _ in range(3000 if table.optimizer == "BarrierAL" else 0):
            optimizer.step(instance.loss)
            if optimizer.stats["barrier_weight"] < table.tol / 2:
                break
    result = optimizer.solve(instance.loss, 20 if optimizer.stats else 2000)
    converged, steps = result.status == "converged", optimizer.stats["step"]
    return {"quality": instance.quality(), "converged": converged, "steps": steps}


def run(name: str, forms: list[str], rows: int | None, seconds: float, folder: Path) -> None:
    """Each row gets seeds 0, 1, ... until it has 40 or has used `seconds` of CPU time."""
    table = TABLES[name]
    for form in forms:
        for row in list(table.rows)[:rows]:
            runs, start = [], time.process_time()
            while not runs or (len(runs) < 40 and time.process_time() - start < seconds):
                runs.append(solved(table, row, form, len(runs)))
            report.merge(folder / f"table-{name}-{form}.json", str(row), runs)
            ratio = mean(run["quality"] for run in runs) / table.rows[row]
            print(f"{name} {row} {form}: {ratio:.3f} on {len(runs)}", file=sys.stderr, flush=True)


def summary(name: str, folder: Path) -> str:
    """Writes a plot of the ratios, and returns the table."""
    table, figure = TABLES[name], Figure(figsize=(7, 3.2), layout="constrained")
    counts = [f"{count:.0f}" for count in table.iterations] or ["not given"] * len(table.rows)
    pairs = zip(table.rows.items(), counts, strict=True)
    axes, lines = figure.subplots(), {row: [row, f"{v:.4g}", count] for (row, v), count in pairs}
    for form in FORMS:
        saved, ratios = report.load(folder / f"table-{name}-{form}.json"), {}
        for row, published in table.rows.items():
            runs = saved.get(str(row))
            if not runs:
                lines[row] += [""] * 3
                continue
            ours = mean(run["quality"] for run in runs)
            ratios[str(row)] = ours / published
            certified = f"{sum(run['converged'] for run in runs)} of {len(runs)}"
            lines[row] += [
                _cell([run["quality"] for run in runs], published),
                f"{mean(run['steps'] for run in runs):.0f}",
                certified,
            ]
        axes.plot(list(ratios), list(ratios.values()), "o", label=form)
    axes.axhline(1, color="gray")
    axes.tick_params(axis="x", labelrotation=45)
    axes.set(title=table.title, ylabel=f"{table.figure}, ours ÷ published")
    axes.legend()
    figure.savefig(folder / f"table-{name}.png")
    header = ["Row", "Published", "Steps", "Defaults (ratio)", "Steps", "Certified"]
    header += ["`paper` (ratio)", "Steps", "Certified"]
    body = report.table(header, [line for line in lines.values() if any(line[3:])])
    return f"### {table.title}\n\nMean {table.figure} with `{table.optimizer}`.\n\n{body}"


def _cell(qualities: list[float], published: float) -> str:
    """One run that ends in another local minimum outweighs all the rest, so show both means."""

    def shown(values: list[float]) -> str:
        return f"{mean(values):.4g} ({mean(values) / published:.3f})"

    near = [quality for quality in qualities if quality < OUTLIER * published]
    if len(near) in (0, len(qualities)):
        return shown(qualities)
    return (
        f"{shown(qualities)} on all {len(qualities)} seeds; {shown(near)} on the {len(near)} "
        "that found the answer"
    )
