"""CPU time to the papers' solution quality, on the largest row of each table.

The target is 1.3 times the published relative error, or an objective within 2 of the published one
at a violation of at most 1e-4. Every solver gets its derivatives from the same closure.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

import report
import torchsosp as sosp
from problems.instance import Instance
from problems.tables import TABLES, Table
from programs import nlp_peers
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem


class Race:
    """A clock that stops while the quality is being measured."""

    def __init__(self, table: Table, instance: Instance, limit: float) -> None:
        self._table, self._instance, self._limit = table, instance, limit
        self.seconds, self._start = math.inf, time.process_time()

    def over(self) -> bool:
        now, instance = time.process_time(), self._instance
        published = list(self._table.rows.values())[-1]
        if self._table.figure == "objective":
            # The start on the sphere is within 4% already, so that would measure nothing.
            feasible = all(one().abs().max() <= 1e-4 for one in instance.constraints)
            reached = feasible and instance.quality() <= published + 2
        else:
            reached = instance.quality() <= 1.3 * published
        if reached and self.seconds == math.inf:
            self.seconds = now - self._start
        self._start += time.process_time() - now
        return reached or time.process_time() - self._start > self._limit


def ours(form: str, table: Table, instance: Instance, race: Race) -> None:
    optimizer_class = getattr(sosp, table.optimizer)
    build = optimizer_class.paper if form == "paper" else optimizer_class
    optimizer = build(instance.params, instance.constraints, tol=table.tol)

    def check(*_: object) -> None:
        if race.over():
            raise StopIteration

    optimizer.register_step_post_hook(check)
    try:
        optimizer.solve(instance.loss, 100_000, progress=False)
    except StopIteration:
        return


def peer(solver: Callable[..., Any], table: Table, instance: Instance, race: Race) -> None:
    parameters = FlatParameters(instance.params)
    modules = [one for one in instance.constraints if isinstance(one, torch.nn.Module)]
    problem, bounded = Problem(parameters, modules, 0), len(modules) < len(instance.constraints)

    def stop(x: np.ndarray) -> bool:
        parameters.write(torch.tensor(x))
        return race.over()

    with problem.fixed(), problem.using(instance.loss) as start:
        none = torch.zeros_like(problem.evaluate().values)

        def at(x: np.ndarray) -> Any:
            return problem.evaluate(torch.tensor(x))

        program = nlp_peers.Program(
            start.numpy().copy(),
            np.full(len(start), 0.0 if bounded else -np.inf),  # the tables' only sets are orthants
            np.full(len(start), np.inf),
            problem.layout.equality.numpy(),
            lambda x: float(at(x).loss),
            lambda x: at(x).gradient(none).numpy(),
            lambda x: at(x).values.numpy(),
            lambda x: at(x).jacobian().numpy(),
            lambda x, y, weight: at(x).dense_hessian(torch.tensor(y), weight).numpy(),
        )
        stop(solver(program, 1e-8, stop))


SOLVERS = {
    "defaults": partial(ours, "default"),
    "paper": partial(ours, "paper"),
    "IPOPT": partial(peer, nlp_peers.ipopt),
    "IPOPT, L-BFGS": partial(peer, partial(nlp_peers.ipopt, limited_memory=True)),
    "trust-constr": partial(peer, nlp_peers.trust_constr),
    "SLSQP": partial(peer, nlp_peers.slsqp),
}


def timed(solver: str, name: str, seed: int, limit: float) -> float:
    table = TABLES[name]
    instance = table.build(*list(table.rows)[-1], seed)
    race = Race(table, instance, limit)
    SOLVERS[solver](table, instance, race)
    print(name, solver, seed, race.seconds, file=sys.stderr, flush=True)
    return race.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--only", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--patience", type=float, default=4, help="in multiples of our own time")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    sosp.NewtonCG([x := torch.ones(1, requires_grad=True)]).solve(lambda: x @ x)  # lazy imports
    for name in args.tables:
        path = args.results / f"speed-{name}.json"
        for solver in args.only:
            own = math.inf if solver == "defaults" else report.load(path).get("defaults", math.inf)
            limit, times = min(60, max(5, args.patience * abs(own))), []
            # Once most seeds have failed, the rest cannot change the median.
            while len(times) < args.seeds and times.count(math.inf) <= args.seeds // 2:
                times.append(timed(solver, name, len(times), limit))
            report.merge(path, solver, median(times) if median(times) < math.inf else -limit)
        # A negative figure is a time limit that was not enough.
        saved = [report.load(path).get(solver, math.nan) for solver in SOLVERS]
        rows.append([name, *(f"not in {-s:.0f}" if s < 0 else f"{s:.2f}" for s in saved)])
    print(report.table(["Median CPU seconds", *SOLVERS], rows))


if __name__ == "__main__":
    main()
