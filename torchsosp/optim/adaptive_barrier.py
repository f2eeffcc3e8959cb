"""The first- and second-order adaptive barrier methods, which never leave the sets."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from typing_extensions import Self


class FOABM(ConstrainedOptimizer):
    """Gradient steps that stay inside sets, for a closure that does not change.

    The name stands for first-order adaptive barrier method. It needs no Hessian products, and
    `solve` certifies first-order conditions only. With F = loss + barrier_weight × barrier, and
    within any linear equalities, the default step is::

        v = −(lipschitz I + barrier_weight ∇²barrier)⁻¹ ∇F
        x ← x + lr v, with v halved until F falls enough
        lipschitz ← the loss's curvature along v, as Barzilai and Borwein estimate it
        a lower barrier_weight once little is left to gain

    The published step, which `FOABM.paper` takes, is scaled by the barrier's Hessian alone.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: sets (default: none).
        lr: scales the step (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: 1e-6 in float64, and
            otherwise 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        center: start at the analytic centre of the sets that are bounded (default: False).
        process_group: the ranks that train this model together (default: all).

    Example:
        The nearest point of the unit square:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.full((2,), 0.5, dtype=torch.float64, requires_grad=True)
        >>> optimizer = sosp.FOABM([x], [sosp.Box(x, 0, 1)], tol=1e-4)
        >>> optimizer.solve(lambda: (x[0] - 2) ** 2 + (x[1] - 0.3) ** 2).status
        'converged'
        >>> [round(value, 2) for value in x.tolist()]
        [1.0, 0.3]

    References:
        Dvurechensky and Staudigl, "Barrier algorithms for constrained non-convex optimization".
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
        process_group: Any = None,
    ) -> None:
        super().__init__(
            params,
            constraints,
            gradient_method(center),
            lr=lr,
            tol=tol,
            seed=seed,
            process_group=process_group,
        )
        self._constructor_options = {"center": center}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        if "subsolver_steps" in options:
            raise TypeError("FOABM.paper has no subsolver: leave out subsolver_steps.")
        return partial(PublishedFirstOrder, options=BarrierOptions(**options))

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithm 1 of Dvurechensky and Staudigl, with the restarts of their Remark 3.5.

        Keyword Args:
            lipschitz (float): L₀, the first estimate of the Lipschitz constant (default: 1).
            first_tolerance (float | None): ε₀, which each restart halves. None begins at `tol`
                (default: 0.1).
            center (bool): start at the analytic centre of the bounded sets (default: True).
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)


class SOABM(ConstrainedOptimizer):
    """Second-order steps that stay inside sets, for a closure that does not change.

    The name stands for second-order adaptive barrier method. The default is `ICPD`'s method, on
    F = loss + barrier_weight × barrier and within any linear equalities::

        v = argmin  ∇Fᵀv + ½ vᵀ∇²F v + (cubic_weight / 6) ‖v‖³
        x ← x + lr v, raising cubic_weight until the model predicts F well
        a lower barrier_weight once little is left to gain

    The norm is Euclidean far from the boundary, and the barrier's near it. Up to `dense_limit`
    parameters v is exact, and beyond that it comes from a Krylov space. Sparse programs with only
    bounds get interior-point Newton steps instead.

    The published method, which `SOABM.paper` runs, leaves the barrier's curvature out of the
    model, and goes at most halfway to the edge of the Dikin ellipsoid.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: sets (default: none).
        lr: scales the step (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        center: start at the analytic centre of the sets that are bounded (default: False).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
        process_group: the ranks that train this model together (default: all).

    Example:
        From a saddle point at the centre of a square to its edge:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> result = sosp.SOABM([x], [sosp.Box(x, -1, 1)]).solve(lambda: x[0] ** 2 - x[1] ** 2)
        >>> result.status, [round(value, 3) for value in x.abs().tolist()]
        ('converged', [0.0, 1.0])

    References:
        Dvurechensky and Staudigl, "Barrier algorithms for constrained non-convex optimization".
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
        process_group: Any = None,
    ) -> None:
        method = cubic_method(dense_limit, center)
        super().__init__(
            params, constraints, method, lr=lr, tol=tol, seed=seed, process_group=process_group
        )
        self._constructor_options = {"center": center, "dense_limit": dense_limit}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return partial(PublishedSecondOrder, options=BarrierOptions(**options))

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithm 2 of Dvurechensky and Staudigl, with the restarts of their Remark 3.5.

        Keyword Args:
            lipschitz (float): M₀, the first estimate of the Lipschitz constant (default: 1).
            first_tolerance (float | None): ε₀, which each restart halves. None begins at `tol`
                (default: 0.1).
            center (bool): start at the analytic centre of the bounded sets (default: True).
            subsolver_steps (int): the largest Krylov space for the cubic subproblem (38). If that
                is too small, it warns, and `stats["subproblem_solved"]` is 0 (default: 500).
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
