"""How many small CUTEst problems the defaults solve from the standard start, beside IPOPT.

Solved means a violation of at most 1e-6, and an objective within 1e-4 max(1, |best|) of the best
such point that any solver here found, in 20 s of CPU time with tol=1e-7.
"""

from __future__ import annotations

import argparse
import logging
import math
import multiprocessing
import sys
import time
import warnings
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import report
import torchsosp as sosp
from programs import nlp_peers
from programs.cutest_problems import DEVELOPMENT, Cutest, drawn, others

SECONDS = 20


def ours(optimizer_class: Any, problem: Cutest) -> tuple[np.ndarray, str]:
    x, constraints, closure = problem.for_torch()
    optimizer, deadline = optimizer_class([x], constraints, tol=1e-7), time.process_time() + SECONDS

    def timed() -> torch.Tensor:
        if time.process_time() > deadline:
            raise TimeoutError
        return closure()

    try:
        status = optimizer.solve(timed, max_steps=5000, progress=False).status
    except (TimeoutError, sosp.NonFiniteError) as error:
        status = type(error).__name__
    return x.detach().numpy(), status


def peer(solver: Any, problem: Cutest) -> tuple[np.ndarray, str]:
    source, kinds = problem.source, problem.kinds

    def stacked(part: Any, empty: tuple[int, ...]) -> Any:
        return lambda x: np.concatenate([np.zeros(empty), *(part(kind, x) for kind in kinds)])

    size, hessians = source.n, stacked(problem.hessians, (0, source.n, source.n))
    program = nlp_peers.Program(
        source.x0,
        source.xl,
        source.xu,
        np.array([kind == "equality" for kind in kinds for _ in range(problem.counts[kind])], bool),
        source.fun,
        source.grad,
        stacked(problem.values, (0,)),
        stacked(problem.jacobian, (0, size)),
        lambda x, y, weight: weight * source.hess(x) + np.tensordot(y, hessians(x), 1),
    )
    deadline = time.process_time() + SECONDS
    return solver(program, 1e-8, lambda x: time.process_time() > deadline), "ended"


SOLVERS = {
    "BarrierAL": partial(ours, sosp.BarrierAL),
    "ICPD": partial(ours, sosp.ICPD),
    "IPOPT": partial(peer, nlp_peers.ipopt),
    "SLSQP": partial(peer, nlp_peers.slsqp),
}


def run(solver: str, name: str) -> dict[str, Any]:
    problem, start = Cutest(name), time.process_time()
    x, status = SOLVERS[solver](problem)
    seconds, source = time.process_time() - start, problem.source
    return {
        "loss": source.fun(x),
        "violation": source.maxcv(x),
        "status": status,
        "seconds": seconds,
    }


def run_apart(solver: str, name: str) -> dict[str, Any]:
    """SciPy 1.17's SLSQP can corrupt the heap if there are more equalities than variables."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            return pool.submit(run, solver, name).result()
        except BrokenProcessPool:
            return {"loss": math.inf, "violation": math.inf, "status": "crashed", "seconds": 0.0}


def summary(names: list[str], folder: Path) -> str:
    saved = {solver: report.load(folder / f"cutest-{solver}.json") for solver in SOLVERS}
    feasible = {
        solver: {n: runs[n]["loss"] for n in names if n in runs and runs[n]["violation"] <= 1e-6}
        for solver, runs in saved.items()
    }
    best = {
        n: min((found[n] for found in feasible.values() if n in found), default=0) for n in names
    }
    rows = []
    for solver, found in feasible.items():
        solved = {n for n, loss in found.items() if loss <= best[n] + 1e-4 * max(1, abs(best[n]))}
        runs = {n: saved[solver][n] for n in names if n in saved[solver]}
        claimed = [n for n, result in runs.items() if result["status"] == "converged"]
        verdicts = [len(claimed), sum(n not in found for n in claimed)] if claimed else ["", ""]
        missed = ", ".join(n for n in runs if n not in solved)
        rows.append([solver, f"{len(solved)} of {len(runs)}", *verdicts, missed])
    return report.table(["Solver", "Solved", "Converged", "Of those, infeasible", "Missed"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--others", action="store_true", help="the remaining HS and BT problems")
    parser.add_argument("--drawn", action="store_true", help="50 further ones, drawn at random")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--only", nargs="*", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--results", type=Path, default=report.RESULTS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable()
    names = args.problems or (drawn() if args.drawn else others() if args.others else DEVELOPMENT)
    for solver in args.only:
        for name in names:
            result = (run_apart if solver == "SLSQP" else run)(solver, name)
            report.merge(args.results / f"cutest-{solver}.json", name, result)
            print(solver, name, *result.values(), file=sys.stderr, flush=True)
    print(summary(names, args.results))


if __name__ == "__main__":
    main()
