"""The negative-curvature primal-dual interior-point method for semidefinite constraints."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.optimizer import ConstrainedOptimizer
from torchsosp.fullbatch.defaults import DENSE_LIMIT, interior_method
from torchsosp.method import MethodFactory
from torchsosp.papers.arahata_okuno_takeda import InteriorOptions, PublishedInteriorPoint

if TYPE_CHECKING:
    from typing_extensions import Self


class NCPDIPM(ConstrainedOptimizer):
    """Second-order steps that keep every matrix positive definite and every inequality strict.

    The name stands for negative-curvature primal-dual interior-point method. The closure must not
    change. With ψ = loss − barrier_weight × log det X(x), the Jacobian J of X, and dual matrices
    Z, the default step is::

        H = ∇²(loss − ⟨Z, X⟩) + Jᵀ (X⁻¹ ⊗ Z) J
        d = argmin  ∇ψᵀd + ½ dᵀH d + (cubic_weight / 6) ‖d‖³
        x ← x + lr d, stopping short of the boundary;  Z ← Newton's step on X Z = barrier_weight I
        a lower barrier_weight once little is left to gain

    The published method, which `NCPDIPM.paper` runs, has no cubic model: it alternates gradient
    steps in Z, gradient steps in x, and steps along negative curvature.

    The loss is never computed where a constraint fails, provided that the closure calls its
    constraints first or leaves them to the optimizer. From a start that is not strictly feasible,
    the first step finds a point that is, or raises `NoInteriorError`.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: `Semidefinite` and `Inequality` modules, and sets (default: none).
        lr: scales the step (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        primal: keep no dual matrices, so that Z = barrier_weight X⁻¹ (default: False).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
        process_group: the ranks that train this model together (default: all).

    Example:
        The largest off-diagonal entry of a 2 by 2 correlation matrix:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        >>> matrix = sosp.Semidefinite(lambda: torch.eye(2) + x * (1 - torch.eye(2)))
        >>> result = sosp.NCPDIPM([x], [matrix]).solve(lambda: -x.sum())
        >>> result.status, round(x.item(), 3), x.item() < 1
        ('converged', 1.0, True)

    References:
        Arahata, Okuno and Takeda, "Complexity analysis of interior-point methods for second-order
        stationary points of nonlinear semidefinite optimization problems".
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
        process_group: Any = None,
    ) -> None:
        method = interior_method(primal, dense_limit)
        super().__init__(
            params, constraints, method, lr=lr, tol=tol, seed=seed, process_group=process_group
        )
        self._constructor_options = {"primal": primal, "dense_limit": dense_limit}

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return partial(PublishedInteriorPoint, options=InteriorOptions(**options))

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithms 1 and 2 of Arahata, Okuno and Takeda. A step is one update of Z or of x.

        Keyword Args:
            primal (bool): keep no dual matrices, as in Algorithm 4 (default: False).
            negative_curvature (bool): whether to follow it, in Procedure 3 (default: True).
            barrier_weight (float): μ₁ (default: 0.3).
            lipschitz (float): L₀, the matrix function's Lipschitz constant (default: 1).
            gradient_lipschitz (float): L₁. With L₁ and L₂, fixed steps replace the line searches.
            hessian_lipschitz (float): L₂.
            scaling (Callable): H, applied to the flat gradient in x (default: the identity).
            scaling_bounds (tuple): the least and largest eigenvalue of H (default: 1, 1).
            dual_scaling (Callable): ℋ, applied to the flat gradient in Z (default: the identity).
            dual_scaling_bounds (tuple): the same bounds for ℋ (default: 1, 1).
            lanczos_steps (int): the most Hessian products for one test of the curvature. If they
                do not decide it, it warns, and `solve` stops (default: 1000).
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
