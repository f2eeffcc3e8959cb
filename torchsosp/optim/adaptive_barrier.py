"""The first- and second-order adaptive barrier methods, which never leave the sets."""

from __future__ import annotations

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.fullbatch.defaults import DENSE_LIMIT, cubic_method, gradient_method
from torchsosp.method import MethodFactory
from torchsosp.papers.dvurechensky_staudigl import (
    BarrierOptions,
    PublishedFirstOrder,
    PublishedSecondOrder,
)


class FOABM(ConstrainedOptimizer):
    """Gradient steps on F = loss + barrier_weight × barrier, without Hessian products.

    A step is::

        v = argmin ∇Fᵀv + ½ ‖v‖²  in the barrier's norm, with A v = 0
        x ← x + lr v / lipschitz, doubling `lipschitz` until the loss stays under its model
        restart with a lower barrier_weight once v is short

    Algorithm 1 of Dvurechensky and Staudigl, "Barrier algorithms for constrained non-convex
    optimization", where `lipschitz` is L and `barrier_weight` is μ. By default the norm is that
    of lipschitz I + barrier_weight ∇²barrier, so that steps do not shrink near the boundary.
    `solve` certifies first-order conditions only.

    Args:
        params: parameters or parameter groups.
        constraints: sets.
        lr: scales the step (default: 1).
        tol: the accuracy that `solve` certifies (default: 1e-6 in float64, else 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        center: start at the analytic centre of the sets that are bounded (default: False).
    """

    _handles = frozenset({"set"})

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        center: bool = False,
    ) -> None:
        super().__init__(params, constraints, gradient_method(center), lr=lr, tol=tol, seed=seed)
        self._constructor_options = {"center": center}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return partial(PublishedFirstOrder, options=BarrierOptions(**options))


class SOABM(ConstrainedOptimizer):
    """Cubic-regularized Newton steps on F = loss + barrier_weight × barrier.

    A step is::

        v = argmin ∇Fᵀv + ½ vᵀ∇²F v + (cubic_weight / 6) ‖v‖³  in the barrier's norm, with A v = 0
        x ← x + lr v, raising `cubic_weight` until the model predicts F well
        restart with a lower barrier_weight once little is left to gain

    Algorithm 2 of the paper of `FOABM`, where `cubic_weight` is L. The published model leaves
    out the barrier's curvature, and its steps stop halfway to the edge of the Dikin ellipsoid.

    The arguments are those of `FOABM`, and `dense_limit`: up to this many parameters the Hessian
    is a dense matrix, and beyond it the subproblem is matrix-free (default: 200).
    """

    _handles = frozenset({"set"})

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        *,
        lr: float = 1.0,
        tol: float | None = None,
        seed: int = 0,
        center: bool = False,
        dense_limit: int = DENSE_LIMIT,
    ) -> None:
        method = cubic_method(dense_limit, center)
        super().__init__(params, constraints, method, lr=lr, tol=tol, seed=seed)
        self._constructor_options = {"center": center, "dense_limit": dense_limit}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return partial(PublishedSecondOrder, options=BarrierOptions(**options))
