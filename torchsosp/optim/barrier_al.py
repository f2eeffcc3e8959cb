"""The Newton-CG based barrier-augmented Lagrangian method."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.papers.he_huang_lu import published_barrier_al

if TYPE_CHECKING:
    from typing_extensions import Self


class BarrierAL(FullBatchOptimizer):
    """Second-order steps under many inequalities or sets, for a closure that does not change.

    The name stands for barrier-augmented Lagrangian: φ is the augmented Lagrangian plus
    barrier_weight times a barrier on the sets and on the inequalities' slacks. Beyond
    `dense_limit` parameters, with M a scaling that shortens moves towards a near boundary::

        d = capped CG on (Mᵀ∇²φ M + 2 damping I) d = −Mᵀ∇φ, or a direction of negative curvature
        x ← x + lr t M d, with t from a line search
        λ ← λ + penalty c(x), and a lower barrier_weight, once little is left to gain in x

    Up to `dense_limit` it runs no CG, and takes an exact cubic step on φ. As in `ICPD`, small or
    sparse programs get interior-point Newton steps, kinks get BFGS, and small `mean_square`
    residuals get Gauss-Newton steps. `BarrierAL.paper` runs the published method at every size.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
        process_group: the ranks that train this model together (default: all).

    Example:
        The nearest non-negative point whose entries sum to at most 1:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.ones(3, dtype=torch.float64, requires_grad=True)
        >>> target = torch.tensor([0.9, 0.5, -1.0])
        >>> budget = sosp.Inequality(lambda: x.sum() - 1)
        >>> optimizer = sosp.BarrierAL([x], [sosp.NonNegative(x), budget])
        >>> optimizer.solve(lambda: (x - target).square().sum()).status
        'converged'
        >>> [round(value, 3) for value in x.tolist()]
        [0.7, 0.3, 0.0]

    References:
        He, Huang and Lu, "A Newton-CG based barrier-augmented Lagrangian method for general
        nonconvex conic optimization".
    """

    _default = staticmethod(partial(newton_cg_method, True))
    _published = staticmethod(published_barrier_al)

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithm 2 of He, Huang and Lu. A step is one iteration of its inner Algorithm 1.

        Steps are measured in the barrier's local norm.

        Keyword Args:
            backtracking (float): θ, the line search's factor (default: 0.5).
            cg_accuracy (float): ζ, of capped CG (default: 0.5).
            sufficient_decrease (float): η, of the line search (default: 0.01).
            max_step (float): β, the longest step, below 1 (default: 0.9).
            failure_probability (float): δ, of each Lanczos test of curvature (default: 1e-3).
            curvature_tol (float): ε₂, the negative curvature that may remain (default: √tol).
            max_multiplier (float): Λ, the bound on the multipliers' norm (default: 1000).
            penalty (float): ρ₀ (default: 100).
            contraction (float): α. The penalty grows unless the violation falls by this factor
                (default: 0.25).
            penalty_growth (float): r, the factor by which it grows (default: 1.5).
            warm_start_penalty (float): if given, a first-order run from this penalty comes first.
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
