"""Whether `certify` is right, what it costs, and what restoring feasibility does to the loss."""

from __future__ import annotations

import argparse
import time
from collections import Counter
from functools import partial

import numpy as np
import torch
from torch import nn

import report
import torchsosp as sosp
from costs.memory_meter import in_new_process, peak_bytes
from problems.minibatch import TASKS
from problems.planted import planted


def verdicts(seed: int) -> tuple[bool, bool]:
    """Whether a dense eigendecomposition accepts a planted point, and whether `certify` does."""
    multiple = np.random.default_rng(seed).choice([-500, -10, -1.1, -0.9, 0, 10, 500])
    dtype = torch.float32 if seed % 4 == 1 else torch.float64
    limit = 1e-2 if dtype == torch.float32 else 1e-3
    # One in ten may be too large for `certify` to decompose, and then goes through Lanczos.
    size = 420 if seed % 10 == 0 else 24
    problem, _ = planted(seed, multiple * limit, dtype, largest=size)
    x = problem["point"].clone().requires_grad_()
    constraints = [
        sosp.Equality(lambda: problem["eq"](x)),
        sosp.Inequality(lambda: problem["ineq"](x)),
    ]
    passed = sosp.certify([x], lambda: problem["loss"](x), constraints).passed
    exact, null = planted(seed, multiple * limit, largest=size)
    return _dense_lowest(exact, null) >= -limit, passed


def _dense_lowest(problem: dict, null: torch.Tensor) -> float:
    def values(x: torch.Tensor) -> torch.Tensor:
        return torch.cat([problem["eq"](x), problem["ineq"](x)])

    point = problem["point"]
    active = values(point) == 0
    rows = torch.func.jacrev(values)(point)[active]
    lengths, gradient = rows.norm(dim=1), torch.func.grad(problem["loss"])(point)
    multipliers = -gradient @ torch.linalg.pinv(rows / lengths[:, None], rtol=1e-10) / lengths
    hessian = torch.func.hessian(lambda x: problem["loss"](x) + multipliers @ values(x)[active])
    return float(torch.linalg.eigvalsh(null @ hessian(point) @ null.T)[0])


def accuracy() -> str:
    counts = Counter(map(verdicts, range(500)))
    rows = [
        [name, counts[ok, True], counts[ok, False]]
        for name, ok in (("accepts", True), ("rejects", False))
    ]
    return report.table(["Dense eigendecomposition", "`certify` passes", "does not pass"], rows)


def _at_scale(saddle: bool) -> tuple[str, int, float, float]:
    """A network that fits its own outputs is at a minimum; with two zero layers, at a saddle."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1000, 990), nn.Tanh(), nn.Linear(990, 10, bias=False))
    inputs, params = torch.randn(64, 1000), list(model.parameters())
    targets, norm = model(inputs).detach(), sum(p.square().sum() for p in params).item()
    if saddle:
        for param in params:
            nn.init.zeros_(param)
    ball = sosp.Inequality(lambda: sum(p.square().sum() for p in params) / norm - 1)

    def closure() -> torch.Tensor:
        return (model(inputs) - targets).square().mean()

    small = torch.zeros(400, requires_grad=True)
    sosp.certify([small], lambda: small @ small)  # loads what is imported on first use
    before, start = peak_bytes(), time.process_time()
    status, size = sosp.certify(params, closure, [ball]).status, sum(p.numel() for p in params)
    return status, size, time.process_time() - start, peak_bytes() - before


def cost() -> str:
    rows = []
    for saddle in (False, True):
        status, size, seconds, memory = in_new_process(_at_scale, saddle)
        rows.append(
            [status, size, f"{seconds:.1f}", f"{memory / 1e6:.0f}", f"{memory / (8 * size):.0f}"]
        )
    return report.table(["Status", "Parameters", "Seconds", "MB", "Vectors of float64"], rows)


def restoration(steps: int = 800) -> str:
    rows = []
    for name in ("parity", "neyman-pearson", "orthogonal"):
        torch.manual_seed(0)
        task = TASKS[name](0)
        constraint = sosp.Equality() if task.equality else sosp.Inequality()
        optimizer = sosp.SCPD(task.model.parameters(), [constraint])
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

        def closure(batch, task=task, constraint=constraint):
            loss, values, weight = task.measure(batch)
            constraint(values, weight=weight)
            return loss

        for batch in torch.randint(task.rows, (steps, 256)):
            optimizer.step(partial(closure, batch))
            scheduler.step()
        loss, values, _ = task.measure(slice(None))
        before, start = (
            (values.abs() if task.equality else values.relu()).max(),
            time.process_time(),
        )
        after = optimizer.restore_feasibility(partial(closure, slice(None)))
        seconds, rise = time.process_time() - start, closure(slice(None)) / loss - 1
        rows.append([name, f"{before:.1e}", f"{after:.1e}", f"{rise:+.2%}", f"{seconds:.1f}"])
    return report.table(["Task", "Violation before", "After", "Loss", "Seconds"], rows)


PARTS = {"accuracy": accuracy, "cost": cost, "restoration": restoration}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().only:
        print(f"### {part}\n\n{PARTS[part]()}\n", flush=True)
