"""The inexact cubic-regularized primal-dual method."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from torchsosp.optim.base import ConstrainedOptimizer, Constraints
from torchsosp.optim.fullbatch.cubic import CubicSearch
from torchsosp.optim.fullbatch.method import MultiplierMethod
from torchsosp.optim.fullbatch.search import DENSE_LIMIT, checked_dense_limit
from torchsosp.optim.method import MethodFactory
from torchsosp.optim.published.cubic import published_cubic


class ICPD(ConstrainedOptimizer):
    """Cubic-regularized steps on an augmented Lagrangian, for a closure that does not change.

    With L the augmented Lagrangian, a step is::

        s = argmin  ∇Lᵀs + ½ sᵀ∇²L s + (cubic_weight / 6) ‖s‖³
        x ← x + lr s,  and λ ← λ + penalty c(x) once little is left to gain in x

    `cubic_weight` and `penalty` are σ and β in Wang, "Complexity analysis of inexact
    cubic-regularized primal-dual methods for finding second-order stationary points". Both adapt.

    Args:
        params: parameters or parameter groups.
        constraints: constraint modules.
        lr: scales the step (default: 1).
        tol: the accuracy that `solve` certifies (default: 1e-6 in float64, else 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
    """

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        dense_limit: int = DENSE_LIMIT,
    ) -> None:
        search = partial(CubicSearch, checked_dense_limit(dense_limit))
        method = partial(MultiplierMethod, search=search)
        super().__init__(params, constraints, method, lr=lr, tol=tol, seed=seed)

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return published_cubic(**options)
