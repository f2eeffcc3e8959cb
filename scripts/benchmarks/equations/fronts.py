"""Published PDEs with sharp fronts: untuned SCPD against tuned SPRING and SOAP.

All draw their points with `Collocation`, on the clock. The figure is the relative L2 error. With
`--search`, the peers first try their grids on seed 0.
"""

from __future__ import annotations

import argparse
import math
import sys
from functools import partial

import torch

import report
from budget import train
from equations.front_tasks import FRONTS, POINTS
from equations.residuals import PEERS, ours, searched_row

METHODS = {
    "SCPD": partial(ours, points=POINTS),
    "SPRING": PEERS["SPRING"][0],
    "SOAP": PEERS["SOAP"][0],
}
# The boundary's weight, and the damping or the rate.
GRIDS = {
    "SPRING": [(1.0, 1e-8), (1e2, 1e-8), (1e2, 1e-5), (1e2, 1e-3)],
    "SOAP": [(1.0, 1e-2), (1e2, 1e-2), (1e2, 3e-3)],
}
# The best of those in runs of 10 s.
TUNED = {
    "Burgers": {"SPRING": (1e2, 1e-3), "SOAP": (1e2, 1e-2)},
    "PeriodicAllenCahn": {"SPRING": (1e2, 1e-5), "SOAP": (1e2, 1e-2)},
}


def error(method: str, name: str, args: argparse.Namespace, seed: int, setting: tuple) -> float:
    build, equation = METHODS[method], FRONTS[name](seed, args.pool)
    build(FRONTS[name](seed), *setting).step()  # for lazy imports
    torch.manual_seed(seed)
    steps = train(build(equation, *setting), args.seconds or equation.seconds, dict).steps
    found = equation.error()
    print(name, method, setting, seed, f"{found:.1e} in {steps} steps", file=sys.stderr, flush=True)
    return math.inf if math.isnan(found) else found


def row(method: str, name: str, args: argparse.Namespace) -> list[str]:
    grid = GRIDS[method] if args.search and method in GRIDS else [TUNED[name].get(method, ())]
    return searched_row(method, name, grid, partial(error, method, name, args), args.seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=FRONTS, default=list(FRONTS))
    parser.add_argument("--only", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, help="default: 60, and 120 for Allen-Cahn")
    parser.add_argument("--search", action="store_true", help="tune the peers again")
    parser.add_argument("--pool", type=int, default=8, help="of Collocation; 0 for uniform points")
    args = parser.parse_args()
    rows = [row(method, name, args) for name in args.tasks for method in args.only]
    print(report.table(["Equation", "Method", "Median error", "Each seed"], rows))


if __name__ == "__main__":
    main()
