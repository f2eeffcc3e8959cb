"""PDEs with new points in each step: untuned SCPD against tuned Adam, SOAP and SPRING.

The figure is the relative L2 error. The peers weigh the boundary by hand. Their recorded settings
are the best on seed 0. Where there is none, or with `--search`, they search first.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import median

import torch

import report
import torchsosp as sosp
from budget import Trainer, train
from problems.sampled_physics import EQUATIONS, Equation
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.row_block import RowBlock
from torchsosp.autodiff.sample_jacobian import SampleJacobian
from torchsosp.residuals.jacobian import Jacobian
from torchsosp.residuals.least_squares import LeastSquares


def ours(equation: Equation, build: Callable = sosp.SCPD, points: int = 256) -> Trainer:
    edge = sosp.EverySample(equal=True)
    optimizer = build(equation.model.parameters(), [edge])

    def closure(inside: torch.Tensor, line: torch.Tensor) -> torch.Tensor:
        edge(equation.boundary(line))
        return sosp.mean_square(equation.residual(inside))

    return Trainer(lambda: optimizer.step(partial(closure, *equation.draw(points))), optimizer)


def penalized(build: Callable, equation: Equation, weight: float, lr: float) -> Trainer:
    optimizer = build(equation.model.parameters(), lr=lr, betas=(0.95, 0.99), weight_decay=0)

    def step() -> None:
        inside, line = equation.draw()
        optimizer.zero_grad()
        edge = equation.boundary(line).square().mean()
        (equation.residual(inside).square().mean() + weight * edge).backward()
        optimizer.step()

    return Trainer(step, optimizer)


def soap(*arguments: object, **options: object) -> torch.optim.Optimizer:
    from pytorch_optimizer import SOAP

    return SOAP(*arguments, precondition_frequency=2, **options)


def spring(equation: Equation, weight: float, damping: float) -> Trainer:
    """As in Goldshlager, Abrahamsen and Lin, with a bound on the step's norm, on our Jacobian."""
    parameters = FlatParameters(list(equation.model.parameters()))
    rates, last = torch.optim.SGD(parameters.params, lr=0.3), parameters.zeros(parameters.size)

    def jacobian(rows: torch.Tensor) -> RowBlock:
        finder = SampleJacobian(rows, parameters, None, parameters.epsilon)
        return finder.compute(0, torch.randn(rows.numel(), dtype=rows.dtype))[0]

    def step() -> None:
        inside, line = equation.draw()
        blocks = [(equation.residual(inside), 1.0), (equation.boundary(line), weight)]
        blocks = [rows * math.sqrt(factor / rows.numel()) for rows, factor in blocks]
        with torch.no_grad():
            system = LeastSquares(Jacobian([*map(jacobian, blocks)], parameters.sizes, last))
            rows = torch.cat([rows.flatten() for rows in blocks])
            if solve := system.solver(damping):
                last.mul_(0.9).sub_(solve(rows + system.jacobian.times(last)))
                length = rates.param_groups[0]["lr"] * min(1.0, 1 / float(last.norm()))
                parameters.add(parameters.split(length * last))

    return Trainer(step, rates)


PEERS = {
    "Adam": (partial(penalized, torch.optim.Adam), list(product((1e2, 1e4), (3e-3, 1e-2)))),
    "SOAP": (partial(penalized, soap), list(product((1e2, 1e4), (3e-3, 1e-2)))),
    "SPRING": (spring, list(product((1e2, 1e4), (1e-2, 1e-5, 1e-8)))),
}
# The boundary's weight, and the rate or the damping.
TUNED = {name: {"Adam": (1e2, 1e-2), "SOAP": (1e2, 1e-2)} for name in EQUATIONS}
TUNED["Helmholtz"]["SPRING"], TUNED["KleinGordon"]["SPRING"] = (1e4, 1e-5), (1e2, 1e-8)
TUNED["Burgers"]["SPRING"], TUNED["Kovasznay"]["SPRING"] = (1e4, 1e-8), (1e2, 1e-2)
TUNED["Convection"]["SPRING"] = 1e2, 1e-8
OURS = {
    "SCPD": ours,
    "StochasticBarrierAL": partial(ours, build=sosp.StochasticBarrierAL),
    "float32": ours,
}


def error(method: str, name: str, seconds: float, seed: int, setting: tuple = ()) -> float:
    equation = EQUATIONS[name](seed, dtype=torch.float32 if method == "float32" else torch.float64)
    build = OURS[method] if method in OURS else PEERS[method][0]
    build(EQUATIONS[name](seed, dtype=equation.dtype), *setting).step()  # for lazy imports
    torch.manual_seed(seed)
    steps = train(build(equation, *setting), seconds, dict).steps
    found = equation.error()
    print(name, method, setting, seed, f"{found:.1e} in {steps} steps", file=sys.stderr, flush=True)
    return math.inf if math.isnan(found) else found


def row(method: str, name: str, args: argparse.Namespace) -> list[str]:
    candidates = [()] if method in OURS else PEERS[method][1]
    if method in TUNED.get(name, {}) and not args.search:
        candidates = [TUNED[name][method]]
    return searched_row(
        method, name, candidates, partial(error, method, name, args.seconds), args.seeds
    )


def searched_row(
    method: str, name: str, settings: list[tuple], error: Callable[[int, tuple], float], seeds: int
) -> list[str]:
    """The best setting on seed 0 also runs on the other seeds."""
    first = {one: error(0, one) for one in settings}
    setting = min(first, key=first.__getitem__)
    errors = [first[setting], *(error(seed, setting) for seed in range(1, seeds))]
    each = ", ".join(f"{one:.1e}" for one in errors)
    return [name, f"{method} {setting or ''}", f"{median(errors):.1e}", each]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=EQUATIONS, default=list(EQUATIONS))
    parser.add_argument("--only", nargs="+", choices=[*OURS, *PEERS], default=["SCPD", *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=40.0)
    parser.add_argument("--search", action="store_true", help="tune the peers again")
    args = parser.parse_args()
    rows = [row(method, name, args) for name in args.tasks for method in args.only]
    print(report.table(["Equation", "Method", "Median error", "Each seed"], rows))


if __name__ == "__main__":
    main()
