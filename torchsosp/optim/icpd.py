"""The inexact cubic-regularized primal-dual method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import cubic_method
from torchsosp.papers.wang import published_cubic

if TYPE_CHECKING:
    from typing_extensions import Self


class ICPD(FullBatchOptimizer):
    """Second-order steps under any constraints, for a closure that does not change.

    The name stands for inexact cubic-regularized primal-dual, the method that `ICPD.paper` runs.
    The default keeps its cubic model of the augmented Lagrangian L, and adapts every parameter::

        s = argmin  ∇Lᵀs + ½ sᵀ∇²L s + (cubic_weight / 6) ‖s‖³
        x ← x + lr s,  and λ ← λ + penalty c(x) once little is left to gain in x

    Up to `dense_limit` parameters s is exact, and beyond that it comes from a Krylov space. Sets
    add a barrier to L. Other steps take over where they do better:

    - Small or sparse programs get interior-point Newton steps with a filter line search.
    - Where the Krylov model predicts badly and there are no sets, as on a physics-informed
      network, quasi-Newton steps do most of the work. BFGS also gets past kinks.
    - A `mean_square` loss without sets gets Gauss-Newton steps once its residuals are small.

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
        The lowest point of a plane on the unit circle:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
        >>> circle = sosp.Equality(lambda: x @ x - 1, name="circle")
        >>> optimizer = sosp.ICPD([x], [circle])
        >>> optimizer.solve(lambda: 3 * x[0] + 4 * x[1]).status
        'converged'
        >>> [round(value, 3) for value in x.tolist()]
        [-0.6, -0.8]
        >>> round(optimizer.multipliers["circle"].item(), 3)
        2.5

    References:
        Wang, "Complexity analysis of inexact cubic-regularized primal-dual methods for finding
        second-order stationary points".
    """

    _default = staticmethod(cubic_method)
    _published = staticmethod(published_cubic)

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Wang's Algorithm 2.1: one cubic step and one damped dual step in each iteration.

        Keyword Args:
            cubic_weight (float): σ₁. Later weights grow with the penalty, as in (3.21)
                (default: 10).
            constant_cubic_weight (bool): keep σ₁, as in section 7 (default: False).
            adaptive_cubic_weight (bool): adapt σ by section 6.2's ratio test (default: False).
            penalty (float): β₁ (default: 1).
            penalty_exponent (float): τ in β_k = β₁ k^τ (default: 2/9).
            penalty_increment (float): Γ. If given, β instead rises by Γ whenever the violation
                has not contracted, as in (6.1).
            contraction (float): ϖ, the factor that counts as a contraction (default: 0.9).
            dual_step (float): ρ₁ in the dual step size ρ_k = ρ₁ k^−ι (default: β₁ / 2).
            dual_exponent (float): ι (default: 1.1).
            subproblem_tol (float): ω in Condition A (default: tol³). `stats["condition_a"]` tells
                whether a step met it. In float32 that takes a far larger ω.
            perturbation (float): γ. If given, Algorithm 5.1's perturbed gradient descent replaces
                the Krylov subsolver.
            subsolver_steps (int): the subsolver's budget (default: 250; with γ, 2000).
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
