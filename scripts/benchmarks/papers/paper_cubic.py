"""Sections 7.1 and 7.2 of Wang's paper on cubic-regularized primal-dual methods."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

import report
import torchsosp as sosp
from problems.sampled import (
    SampledInstance,
    multiclass_neyman_pearson,
    quadratically_constrained,
)

STEPS, BATCH = 1000, 2  # T, and I = J
FLOOR = 1e-12  # of the logarithmic plots


class Contender(NamedTuple):
    build: Callable[..., Any]
    batches: tuple[int, ...]  # the samples behind each closure of a step; none: all the data
    steps: int


def published(optimizer_class: Any, sigma: float, beta: float, **options: float) -> Any:
    return partial(
        optimizer_class.paper,
        cubic_weight=sigma,
        penalty=beta,
        penalty_exponent=0,
        constant_cubic_weight=True,
        **options,
    )


def published_scpd(sigma: float, beta: float = STEPS**0.25) -> Contender:
    return Contender(published(sosp.SCPD, sigma, beta), (BATCH, BATCH), STEPS)


DEFAULT_SCPD = Contender(sosp.SCPD, (2 * BATCH,), STEPS)
QUADRATIC = {
    "SCPD, defaults": DEFAULT_SCPD,
    "SCPD.paper, σ = 50, β = T^¼": published_scpd(50),
    "SCPD.paper, σ = 50, β = 1": published_scpd(50, 1),
    "SCPD.paper, σ = 20, β = T^¼": published_scpd(20),
    "ICPD, defaults": Contender(sosp.ICPD, (), 50),
    "ICPD.paper, σ = 10, β = 8": Contender(published(sosp.ICPD, 10, 8), (), 250),
    "The same with Algorithm 5.1, γ = 0.1": Contender(
        published(sosp.ICPD, 10, 8, perturbation=0.1), (), 250
    ),
    "ICPD.paper, σ = 10, β = 1 rising by 1": Contender(
        published(sosp.ICPD, 10, 1, penalty_increment=1), (), 250
    ),
}
NEYMAN_PEARSON = {
    "SCPD, defaults": DEFAULT_SCPD,
    "SCPD.paper, σ = 30000, β = T^¼": published_scpd(30000),
}


def trace(
    instance: SampledInstance, contender: Contender, steps: int
) -> tuple[list[tuple[int, float, float]], float, float]:
    """The step, loss and violation at about 50 points, the steps' CPU seconds, and the products."""
    optimizer, seconds = contender.build(instance.params, instance.constraints), 0.0
    curve = [(0, instance.quality(), instance.violation())]
    for step in range(1, steps + 1):
        start = time.process_time()
        optimizer.step(*([instance.batch(size) for size in contender.batches] or [instance.loss]))
        seconds += time.process_time() - start
        if step % max(1, steps // 50) == 0 or step == steps:
            curve.append((step, instance.quality(), instance.violation()))
    return curve, seconds, optimizer.stats["hessian_products"]


def compared(
    build: Callable[[], SampledInstance], contenders: dict[str, Contender], full: bool, plot: Path
) -> str:
    """Writes the plot, and returns the table with its method."""
    figure, lines = Figure(figsize=(9, 4.5), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for name, contender in contenders.items():
        curve, seconds, products = trace(build(), contender, contender.steps // (1 if full else 25))
        steps, losses, violations = zip(*curve, strict=True)
        left.semilogy(steps, [max(loss, FLOOR) for loss in losses], label=name)
        right.plot(steps, violations)
        figures = [f"{value:.3g}" for value in (losses[-1], violations[-1])]
        lines.append([name, steps[-1], *figures, f"{products / steps[-1]:.0f}", f"{seconds:.1f}"])
    left.set(xlabel="step", ylabel="loss (lower is better)")
    right.set_yscale("symlog", linthresh=1e-3)
    right.set(xlabel="step", ylabel="sum of the violations", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(plot)
    body = report.table(
        ["Method", "Steps", "Loss", "Sum of violations", "Hessian products a step", "CPU seconds"],
        lines,
    )
    return (
        f"{body}\n\nThe last iterate of one seed, measured on all the data, with no schedule on "
        f"`lr`. SCPD draws {2 * BATCH} samples a step, of which `paper` spends half on the "
        "Hessian. σ and β are constant, as in the paper's experiments. The paper "
        "gives plots and no figures; its peers (fmincon, SPD and ICPPC) are not run."
    )


def quadratic_section(full: bool, folder: Path) -> str:
    build = partial(quadratically_constrained, 50, 50, 1000, seed=0)
    return (
        "### Quadratically constrained non-convex program\n\n"
        "Problem (7.1) with n = M = 50, N = 1000 and p = 5, from 0. The least loss is 0.\n\n"
        + compared(build, QUADRATIC, full, folder / "cubic-quadratic.png")
    )


def neyman_pearson_section(full: bool, folder: Path) -> str:
    build = partial(multiclass_neyman_pearson, seed=0)
    return (
        "### Multi-class Neyman-Pearson classification\n\n"
        "Problem (7.2) on 5,000 MNIST images, from 0, where the loss is 4.5. A sample is one image "
        "of each digit, and gives the constraints as well as the loss.\n\n"
        + compared(build, NEYMAN_PEARSON, full, folder / "cubic-neyman-pearson.png")
    )
