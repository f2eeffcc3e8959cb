"""Section 7 of Arahata, Okuno and Takeda: shifted PSD factorization, from a strict saddle."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import report
import torchsosp as sosp
from problems.instance import Instance
from problems.semidefinite import shifted_factorization
from torchsosp.linalg.symmetric import rebuilt, symmetrized

SHIFT, STEPS = 0.3, 300
STARTS = {"beside the origin": 1e-6, "the origin": 0.0}
FORMS = {
    "paper, no curvature": partial(sosp.NCPDIPM.paper, negative_curvature=False),
    "paper": sosp.NCPDIPM.paper,
    "defaults": sosp.NCPDIPM,
}
# Table 2: the loss without negative curvature, the loss with it, and the steps along it.
PUBLISHED = [
    (14.0, 0.434, 3),
    (0.543, 0.200, 7),
    (0.595, 6.17e-5, 5),
    (67.5, 0.164, 5),
    (16.9, 0.326, 5),
    (12.9, 0.0632, 5),
]


class Run(NamedTuple):
    losses: list[float]  # before each step, and at the end
    result: sosp.Result
    curvature_steps: int
    seconds: float


def solved(instance: Instance, form: str) -> Run:
    optimizer, losses = FORMS[form](instance.params, instance.constraints), []
    optimizer.register_step_post_hook(lambda *_: losses.append(optimizer.stats["loss"]))
    start = time.process_time()
    result = optimizer.solve(instance.loss, STEPS, progress=False)
    seconds, turns = time.process_time() - start, int(optimizer.stats.get("curvature_steps", 0))
    return Run([*losses, result.loss], result, turns, seconds)


def projected_gradient(instance: Instance) -> list[float]:
    """Section 7.3.2, with its step size."""
    (factors,), losses = instance.params, [instance.quality()]
    for _ in range(STEPS):
        (gradient,) = torch.autograd.grad(instance.loss(), factors)
        values, vectors = torch.linalg.eigh(symmetrized(factors.detach() - 1e-3 * gradient))
        factors.data.copy_(rebuilt(values.clamp_min(-SHIFT), vectors))
        losses.append(instance.quality())
    return losses


def table(runs: list[dict[str, Run]], baselines: list[list[float]]) -> str:
    header = ["Seed", "Projected gradient", "`paper`, no curvature", "`paper` (curvature steps)"]
    header += ["Defaults", "Status of the defaults"]
    lines = []
    for seed, forms in enumerate(runs):
        plain, paper, ours = (forms[form] for form in FORMS)
        curved = f"{paper.result.loss:.3g} ({paper.curvature_steps})"
        status = f"{ours.result.status}, {ours.result.steps} steps, {ours.seconds:.1f} s"
        first_order = f"{baselines[seed][-1]:.3g}"
        lines.append(
            [
                seed,
                first_order,
                f"{plain.result.loss:.3g}",
                curved,
                f"{ours.result.loss:.3g}",
                status,
            ]
        )
    return report.table(header, lines)


def section(full: bool, folder: Path) -> str:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    parts = [
        "### Shifted PSD factorization (5, 5, 4, 0.3)",
        f"The loss after at most {STEPS} steps of `NCPDIPM`. The plot shows seed 0.",
    ]
    for axes, (start, spread) in zip(figure.subplots(1, 2), STARTS.items(), strict=True):
        build = partial(shifted_factorization, 5, 5, 4, SHIFT, spread=spread)
        seeds = range(len(PUBLISHED) if full else 1)
        runs = [{form: solved(build(seed), form) for form in FORMS} for seed in seeds]
        baselines = [projected_gradient(build(seed)) for seed in seeds]
        parts += [f"From {start}:", table(runs, baselines)]
        for form, run in runs[0].items():
            axes.semilogy(run.losses, label=form)
        axes.semilogy(baselines[0], "--", label="projected gradient")
        axes.set(title=f"From {start}", xlabel="step", ylabel="loss (lower is better)")
    axes.legend()
    figure.savefig(folder / "semidefinite.png")
    published = [(k + 1, a, f"{b:.3g} ({turns})") for k, (a, b, turns) in enumerate(PUBLISHED)]
    parts += [
        "Table 2 of the paper, from beside the origin. Its seeds give other matrices than ours.",
        report.table(["Seed", "No curvature", "With it (curvature steps)"], published),
    ]
    return "\n\n".join(parts)
