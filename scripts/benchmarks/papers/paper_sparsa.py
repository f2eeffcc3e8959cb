"""SpaRSA, the first-order baseline of He, Huang and Lu, beside `BarrierAL` on the same instances.

It is a non-monotone projected gradient method, with the settings of their section 6.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from statistics import median

import torch
from matplotlib.figure import Figure
from torch import Tensor

import report
import torchsosp as sosp
from problems.instance import Instance
from problems.tables import TABLES

Projection = Callable[[list[Tensor]], list[Tensor]]

DECREASE, MEMORY, GROWTH = 0.01, 5, 2  # σ, M and η
LEAST, MOST = 1e-30, 1e30  # α_min and α_max
TOL, STEPS, SEEDS = 1e-4, 5000, 10
# SpaRSA's mean relative error in each row of Tables 1 to 3.
PUBLISHED = {
    "low-rank": (6.3e-4, 0.60, 0.66, 0.81, 0.78, 0.85, 0.83, 0.90, 0.89, 0.92),
    "simplex": (0.15, 0.16, 0.16, 0.16, 0.17, 0.17, 0.15, 0.15, 0.15, 0.14, 0.14, 0.14),
    "sphere": (0.10, 0.12, 0.13, 0.12, 0.12, 0.12, 0.12, 0.12, 0.12, 0.13, 0.13, 0.13),
}
PLOTTED = {"low-rank": (20, 2, 80), "simplex": (20, 2, 20), "sphere": (20, 2, 5)}  # as theirs


def onto_simplex(columns: Tensor) -> Tensor:
    counts = torch.arange(1, len(columns) + 1)[:, None]
    levels = (columns.sort(0, descending=True).values.cumsum(0) - 1) / counts
    return (columns - levels.amax(0)).clamp_min(0)


def onto_sphere(matrix: Tensor) -> Tensor:
    """The non-negative part of the sphere on which ‖V‖² is the number of columns."""
    kept = matrix.clamp_min(0)
    if not kept.any():
        kept.view(-1)[matrix.argmax()] = 1
    return kept * (math.sqrt(matrix.shape[1]) / kept.norm())


def projection(name: str, instance: Instance) -> Projection:
    if name == "low-rank":
        radius = math.sqrt(2) * float(instance.params[0].detach().norm())  # the start has b / 2
        return lambda parts: [parts[0] * (radius / parts[0].norm()).clamp_max(1)]
    onto = onto_simplex if name == "simplex" else onto_sphere
    return lambda parts: [parts[0].clamp_min(0), onto(parts[1])]


def sparsa(instance: Instance, project: Projection) -> list[float]:
    """The relative error at the start and after each step."""
    params = instance.params

    def flat(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.detach().reshape(-1) for part in parts])

    def evaluated(point: Tensor) -> tuple[Tensor, float, Tensor]:
        """The point's projection, and the loss and gradient there."""
        parts = zip(point.split([param.numel() for param in params]), params, strict=True)
        for param, part in zip(params, project([a.view_as(b) for a, b in parts]), strict=True):
            param.data.copy_(part)
        loss = instance.loss()
        return flat(params), loss.item(), flat(list(torch.autograd.grad(loss, params)))

    point, loss, gradient = evaluated(flat(params))
    losses, errors, alpha = [loss], [instance.quality()], 1.0
    for _ in range(STEPS):
        while True:
            trial, loss, slope = evaluated(point - gradient / alpha)
            move, change = trial - point, slope - gradient
            allowed = max(losses[-MEMORY - 1 :]) - DECREASE * alpha * float(move @ move) / 2
            if loss <= allowed or alpha >= MOST:
                break
            alpha *= GROWTH
        point, gradient = trial, slope
        losses.append(loss)
        errors.append(instance.quality())
        if (alpha * move - change).norm() <= TOL:
            break
        alpha = min(MOST, max(LEAST, float(move @ change / (move @ move))))  # Barzilai and Borwein
    return errors


def barrier_al(instance: Instance) -> list[float]:
    optimizer = sosp.BarrierAL(instance.params, instance.constraints, tol=TOL)
    errors = [instance.quality()]
    optimizer.solve(
        instance.loss, 2000, False, callback=lambda _: errors.append(instance.quality())
    )
    return errors


def curves(name: str, row: tuple[int, ...], seed: int) -> dict[str, list[float]]:
    first, second = (TABLES[name].build(*row, seed) for _ in range(2))
    return {"SpaRSA": sparsa(first, projection(name, first)), "BarrierAL": barrier_al(second)}


def section(full: bool, folder: Path) -> str:
    figure, lines = Figure(figsize=(9, 3.2), layout="constrained"), []
    for axes, (name, published) in zip(figure.subplots(1, 3), PUBLISHED.items(), strict=True):
        rows = list(zip(TABLES[name].rows, published, strict=True))
        for row, theirs in rows if full else rows[:2]:
            runs = [curves(name, row, seed) for seed in range(SEEDS)]
            ends = {method: [run[method][-1] for run in runs] for method in runs[0]}
            cells = [f"{median(e):.2g} ({min(e):.2g} to {max(e):.2g})" for e in ends.values()]
            lines.append([name, row, f"{theirs:.2g}", *cells])
            if row == PLOTTED[name]:
                for method, errors in runs[0].items():
                    axes.semilogy(errors, "--" if method == "SpaRSA" else "-", label=method)
                axes.set(title=f"{name} {row}", xlabel="step")
    figure.axes[0].set(ylabel="relative error (lower is better)")
    figure.axes[0].legend()
    figure.savefig(folder / "sparsa.png")
    header = ["Problem", "(n, l, m)", "SpaRSA, published mean", "SpaRSA", "`BarrierAL`"]
    return (
        f"### SpaRSA\n\nThe median relative error of {SEEDS} seeds, and its range. `BarrierAL` "
        f"has its defaults. The plot shows seed 0.\n\n{report.table(header, lines)}"
    )
