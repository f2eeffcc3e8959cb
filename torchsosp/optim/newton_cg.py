"""Newton-CG, alone and inside an augmented Lagrangian."""

from __future__ import annotations

from functools import partial

from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.papers.he_lu_pong import published_newton_cg


class NewtonCGAL(FullBatchOptimizer):
    """Second-order steps on an augmented Lagrangian L, for equalities and inequalities.

    Up to `dense_limit` parameters it runs no CG, and takes the exact cubic step of `ICPD`. Sparse
    programs get direct Newton steps. Otherwise a step is::

        d = capped CG on (∇²L + 2 damping I) d = −∇L, or a direction of negative curvature
        x ← x + lr t d, with t from a line search
        λ ← λ + penalty c(x) once little is left to gain in x

    `paper` is Algorithm 2 of He, Lu and Pong, "A Newton-CG based augmented Lagrangian method for
    finding a second-order stationary point of nonconvex equality constrained optimization with
    complexity guarantees", where `damping` is ε_H and `penalty` is ρ. By default both adapt.
    """

    _handles = frozenset({"equality", "inequality"})
    _default = staticmethod(partial(newton_cg_method, False))
    _published = staticmethod(published_newton_cg)


class NewtonCG(NewtonCGAL):
    """`NewtonCGAL`'s step on the loss alone, without constraints. `paper` is Algorithm 1."""

    _handles = frozenset()
