"""Where Gauss-Newton and Krylov steps pay: the cost as a problem grows, noisy labels, an energy."""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchsosp as sosp
from budget import Trainer, train
from costs.memory_meter import in_new_process, peak_bytes
from equations.residuals import ours
from problems.instance import mlp
from problems.physics import derivative
from problems.sampled_physics import Helmholtz
from report import table

# Points, and the width of three layers.
SIZES = ((256, 24), (2560, 24), (256, 79), (2560, 79), (256, 256), (256, 1024))
LARGE = ((256, 256, 160), (5120, 50, 160))  # and the seconds
LABELS = ((1, 64, 0.1), (2, 256, 0.01), (8, 128, 0.0), (8, 128, 0.03), (8, 128, 0.3))


def step_cost(points: int, width: int) -> list[object]:
    torch.set_num_threads(1)
    ours(Helmholtz(0, (4,)), points=8).step()
    equation, baseline = Helmholtz(0, (width,) * 3), peak_bytes()
    step = ours(equation, points=points).step
    step()
    start = time.process_time()
    for _ in range(2):
        step()
    seconds, size = (
        (time.process_time() - start) / 2,
        sum(map(Tensor.numel, equation.model.parameters())),
    )
    return [points * 3 // 2, size, f"{seconds:.2f}", round((peak_bytes() - baseline) / 2**20)]


def growth() -> str:
    rows = [in_new_process(step_cost, *size) for size in SIZES]
    return table(["Residuals", "Parameters", "Seconds a step", "Peak MB"], rows)


def large_error(subsolver: str, points: int, width: int, seconds: float) -> float:
    torch.manual_seed(0)
    equation = Helmholtz(0, (width,) * 3)
    train(ours(equation, partial(sosp.SCPD, subsolver=subsolver), points), seconds, dict, 1)
    return equation.error()


def large() -> str:
    rows = [
        [*case, *(f"{large_error(s, *case):.1e}" for s in ("layerwise", "auto"))] for case in LARGE
    ]
    return table(["Points", "Width", "Seconds", "Layerwise", "Auto"], rows)


def fitted(inputs: int, batch: int, noise: float, subsolver: str) -> float:
    """The error against the function without noise, after 400 steps in float32."""

    def truth(x: Tensor) -> Tensor:
        return (3 * x[:, :1]).sin() * x[:, -1:] + x.square().mean(1, keepdim=True)

    def closure() -> Tensor:
        x = 2 * torch.rand(batch, inputs) - 1
        return sosp.mean_square(model(x) - truth(x) - noise * torch.randn(batch, 1))

    torch.manual_seed(0)
    model = mlp(0, nn.Tanh, inputs, 24, 24, 1)
    optimizer = sosp.SCPD(model.parameters(), subsolver=subsolver)
    train(Trainer(lambda: optimizer.step(closure), optimizer), 1.0, dict, 1, fixed_steps=400)
    x = 2 * torch.rand(4000, inputs) - 1
    return (model(x) - truth(x)).square().mean().sqrt().item()


def labels() -> str:
    rows = [[*case, *(f"{fitted(*case, s):.4f}" for s in ("layerwise", "auto"))] for case in LABELS]
    return table(["Inputs", "Batch", "Noise", "Layerwise", "Auto"], rows)


def ritz_error(build: Callable, subsolver: str, side: int) -> float:
    """Poisson's equation as the least Dirichlet energy, on a grid that is shifted in each step."""

    def exact(points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()

    def field(points: Tensor) -> Tensor:
        return 16 * (points * (1 - points)).prod(1) * model(2 * points - 1).squeeze(1)

    def closure() -> Tensor:
        points = ((cells + torch.rand(2).double()) / side).requires_grad_()
        u = field(points)
        energy = derivative(u, points).square().sum(1) / 2
        return (energy - 5 * math.pi**2 * exact(points.detach()) * u).mean()

    torch.manual_seed(0)
    model = mlp(0, nn.Tanh, 2, 24, 24, 1).double()
    cells = torch.cartesian_prod(torch.arange(side), torch.arange(side)).double()
    optimizer = build(model.parameters(), subsolver=subsolver)
    train(Trainer(lambda: optimizer.step(closure), optimizer), 8.0, dict, 1)
    points = torch.rand(4000, 2).double()
    return ((field(points) - exact(points)).norm() / exact(points).norm()).item()


def energy() -> str:
    forms = [(sosp.SCPD, "layerwise"), (sosp.SCPD, "krylov"), (sosp.StochasticBarrierAL, "krylov")]
    rows = [[side**2, *(f"{ritz_error(*form, side):.1e}" for form in forms)] for side in (16, 48)]
    return table(["Points", "Layerwise", "Krylov: cubic", "Krylov: capped CG"], rows)


PARTS = {part.__name__: part for part in (growth, large, labels, energy)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().only:
        print(PARTS[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
