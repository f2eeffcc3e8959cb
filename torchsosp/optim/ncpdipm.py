"""The negative-curvature primal-dual interior-point method for semidefinite constraints."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.fullbatch.defaults import DENSE_LIMIT, interior_method
from torchsosp.method import MethodFactory
from torchsosp.papers.arahata_okuno_takeda import InteriorOptions, PublishedInteriorPoint


class NCPDIPM(ConstrainedOptimizer):
    """Keeps every matrix X(x) positive definite and every inequality strict.

    With ψ = loss − barrier_weight × log det X(x), and dual matrices Z, a step is::

        d = −(∇²(loss − ⟨Z, X⟩) + Jᵀ (X⁻¹ ⊗ Z) J)⁻¹ ∇ψ, bent along any negative curvature
        x ← x + lr d, stopping short of the boundary;  Z ← Newton's step on X Z = barrier_weight I
        a lower barrier_weight once little is left to gain

    Algorithms 1 and 2 of Arahata, Okuno and Takeda, "Complexity analysis of interior-point methods
    for second-order stationary points of nonlinear semidefinite optimization problems", where
    `barrier_weight` is μ, with the Newton-like scaling that its section 3.2 suggests.

    The loss is never computed where a constraint fails, provided that the closure calls its
    constraints first or leaves them to the optimizer. From a start that is not strictly feasible,
    the first step finds a point that is, or raises `NoInteriorError`.

    Args:
        params: parameters or parameter groups.
        constraints: `Semidefinite` and `Inequality` modules, and sets.
        lr: scales the step (default: 1).
        tol: the accuracy that `solve` certifies (default: 1e-6 in float64, else 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        primal: keep no dual matrices, as in Algorithm 4 (default: False).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
    """

    _handles = frozenset({"inequality", "semidefinite", "set"})
    _strictly_feasible = True

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        primal: bool = False,
        dense_limit: int = DENSE_LIMIT,
    ) -> None:
        method = interior_method(primal, dense_limit)
        super().__init__(params, constraints, method, lr=lr, tol=tol, seed=seed)
        self._constructor_options = {"primal": primal, "dense_limit": dense_limit}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return partial(PublishedInteriorPoint, options=InteriorOptions(**options))
