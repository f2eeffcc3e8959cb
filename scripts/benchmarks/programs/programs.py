"""Mid-size nonlinear programs, beside IPOPT with exact sparse derivatives of the same torch code.

IPOPT gets its sparsity patterns off the clock. Our times include finding them, and the certificate.
"""

from __future__ import annotations

import argparse
import time
from functools import partial
from types import SimpleNamespace

import cyipopt
import numpy as np
import torch
from scipy import sparse

import report
import torchsosp as sosp
from problems import programs
from problems.instance import Instance
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem

TASKS = {
    "chain": programs.chain,
    "steering": programs.steering,
    "catalyst": programs.catalyst,
    "electrons": programs.electrons,
    "rocket": programs.rocket,
    "camshape": programs.camshape,
    **{
        f"{name} x10": partial(getattr(programs, name), 4000)
        for name in ("chain", "steering", "catalyst")
    },
}


def ours(optimizer_class: type, instance: Instance, seconds: float) -> str:
    optimizer = optimizer_class(instance.params, instance.constraints)
    start = time.process_time()
    result = optimizer.solve(instance.loss, progress=False, max_seconds=seconds)
    return f"{result.loss:.7g}, {time.process_time() - start:.2f} s, {result.status}"


def ipopt(instance: Instance, seconds: float) -> str:
    parameters = FlatParameters(instance.params)
    bounded = Problem(parameters, instance.constraints, 0)
    problem = Problem(parameters, [c for c in instance.constraints if callable(c)], 0)
    with problem.fixed(), problem.using(instance.loss) as start:
        at = lambda x: problem.evaluate(torch.tensor(x))  # noqa: E731

        def jacobian(x: np.ndarray) -> sparse.csr_array:
            return problem.structure.jacobian(at(x))

        def hessian(x: np.ndarray, y: np.ndarray, weight: float) -> sparse.csr_array:
            weight = weight or 1e-100
            found = problem.structure.hessian(at(x), torch.tensor(y / weight))
            if found is None:
                return sparse.csr_array(at(x).dense_hessian(torch.tensor(y), weight).numpy())
            return weight * found

        nearby = start.numpy() + 1e-3 * np.random.default_rng(0).random(len(start))
        multipliers = np.random.default_rng(0).random(len(at(nearby).values))
        entries = jacobian(nearby).nonzero(), sparse.tril(hessian(nearby, multipliers, 1)).nonzero()
        callbacks = SimpleNamespace(
            objective=lambda x: float(at(x).loss),
            gradient=lambda x: at(x).gradient(0 * at(x).values).numpy(),
            constraints=lambda x: at(x).values.numpy(),
            jacobianstructure=lambda: entries[0],
            jacobian=lambda x: jacobian(x)[entries[0]],
            hessianstructure=lambda: entries[1],
            hessian=lambda x, y, weight: hessian(x, y, weight)[entries[1]],
        )
        below, above = bounded.region.gaps(0 * start).numpy()
        floor = np.where(problem.layout.equality, 0.0, -np.inf)
        solver = cyipopt.Problem(
            len(start), len(floor), callbacks, -below, above, floor, np.zeros(len(floor))
        )
        for option in {"print_level": 0, "sb": "yes", "max_cpu_time": seconds}.items():
            solver.add_option(*option)
        began = time.process_time()
        _, info = solver.solve(start.numpy())
    status = "converged" if info["status"] == 0 else f"status {info['status']}"
    return f"{info['obj_val']:.7g}, {time.process_time() - began:.2f} s, {status}"


SOLVERS = {
    "BarrierAL": partial(ours, sosp.BarrierAL),
    "ICPD": partial(ours, sosp.ICPD),
    "IPOPT": ipopt,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seconds", type=float, default=300.0, help="the limit for each run")
    args = parser.parse_args()
    torch.set_num_threads(1)
    ours(sosp.BarrierAL, programs.chain(4), args.seconds)  # keeps lazy imports off the clock
    rows = [
        [name, sum(param.numel() for param in TASKS[name]().params)]
        + [SOLVERS[solver](TASKS[name](), args.seconds) for solver in args.only]
        for name in args.tasks
    ]
    print(report.table(["Program", "Variables", *args.only], rows))


if __name__ == "__main__":
    main()
