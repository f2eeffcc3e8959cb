"""IPOPT and SciPy's solvers behind one interface. Each runs until it ends or `stop(x)` is true."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import cyipopt
import numpy as np
from scipy import optimize

Array = np.ndarray
Stop = Callable[[Array], bool]


class Program(NamedTuple):
    """Constraint values are 0 where `equality` is true, and at most 0 elsewhere."""

    start: Array
    lower: Array
    upper: Array
    equality: Array
    loss: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    hessian: Callable[[Array, Array, float], Array]  # of weight × loss + yᵀ values


def ipopt(program: Program, tol: float, stop: Stop, limited_memory: bool = False) -> Array:
    latest, triangle = [program.start], np.tril_indices(len(program.start))

    def gradient(x: Array) -> Array:
        latest[0] = x.copy()  # IPOPT asks for gradients at accepted points only
        return program.gradient(x)

    callbacks = SimpleNamespace(
        objective=program.loss,
        gradient=gradient,
        constraints=program.values,
        jacobian=lambda x: program.jacobian(x).ravel(),
        intermediate=lambda *_: not stop(latest[0]),
    )
    if not limited_memory:
        callbacks.hessianstructure = lambda: triangle
        callbacks.hessian = lambda x, y, weight: program.hessian(x, y, weight)[triangle]
    floor = np.where(program.equality, 0.0, -np.inf)
    solver = cyipopt.Problem(
        len(program.start),
        len(floor),
        callbacks,
        program.lower,
        program.upper,
        floor,
        0 * program.equality,
    )
    # The last option keeps its relaxed bounds within the violation that the benchmarks allow.
    options = {"print_level": 0, "sb": "yes", "tol": tol, "constr_viol_tol": 5e-7}
    for option, value in options.items():
        solver.add_option(option, value)
    if limited_memory:
        solver.add_option("hessian_approximation", "limited-memory")
    return solver.solve(program.start)[0]


def slsqp(program: Program, tol: float, stop: Stop) -> Array:
    constraints = [
        {
            "type": kind,
            "fun": lambda x, rows=rows: -program.values(x)[rows],
            "jac": lambda x, rows=rows: -program.jacobian(x)[rows],
        }
        for kind, rows in (("eq", program.equality), ("ineq", ~program.equality))
        if rows.any()
    ]
    return _scipy(program, "SLSQP", tol / 100, stop, constraints=constraints)


def trust_constr(program: Program, tol: float, stop: Stop) -> Array:
    none, floor = np.zeros(len(program.equality)), np.where(program.equality, 0.0, -np.inf)
    constraint = optimize.NonlinearConstraint(
        program.values, floor, 0.0, program.jacobian, lambda x, y: program.hessian(x, y, 0.0)
    )
    derivatives = {"hess": lambda x: program.hessian(x, none, 1.0)}
    constraints = [constraint] if len(none) else []
    return _scipy(program, "trust-constr", tol, stop, constraints=constraints, **derivatives)


def _scipy(program: Program, method: str, tol: float, stop: Stop, **more: object) -> Array:
    def callback(intermediate_result: optimize.OptimizeResult) -> None:
        if stop(intermediate_result.x):
            raise StopIteration

    bounded = np.isfinite(program.lower).any() or np.isfinite(program.upper).any()
    return optimize.minimize(
        program.loss,
        program.start,
        method=method,
        jac=program.gradient,
        bounds=optimize.Bounds(program.lower, program.upper) if bounded else None,
        tol=tol,
        callback=callback,
        options={"maxiter": 3000},
        **more,
    ).x
