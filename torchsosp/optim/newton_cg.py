"""Newton-CG, alone and inside an augmented Lagrangian."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.papers.he_lu_pong import published_newton_cg

if TYPE_CHECKING:
    from typing_extensions import Self


class NewtonCGAL(FullBatchOptimizer):
    """Second-order steps under equalities and inequalities, for a closure that does not change.

    The name stands for Newton conjugate gradients (CG) in an augmented Lagrangian L. By default
    CG runs only beyond `dense_limit` parameters, with a damping and a penalty that adapt::

        d = capped CG on (∇²L + 2 damping I) d = −∇L, or a direction of negative curvature
        x ← x + lr t d, with t from a line search
        λ ← λ + penalty c(x) once little is left to gain in x

    Up to `dense_limit` it takes the exact cubic step of `ICPD`. As there, small or sparse programs
    get interior-point Newton steps, kinks get BFGS, and small `mean_square` residuals get
    Gauss-Newton steps. `NewtonCGAL.paper` runs the published method at every size.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: `Equality` and `Inequality` modules (default: none).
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
        >>> optimizer = sosp.NewtonCGAL([x], [circle])
        >>> optimizer.solve(lambda: 3 * x[0] + 4 * x[1]).status
        'converged'
        >>> [round(value, 3) for value in x.tolist()]
        [-0.6, -0.8]
        >>> round(optimizer.multipliers["circle"].item(), 3)
        2.5

    References:
        He, Lu and Pong, "A Newton-CG based augmented Lagrangian method for finding a second-order
        stationary point of nonconvex equality constrained optimization with complexity
        guarantees".
    """

    _handles = frozenset({"equality", "inequality"})
    _default = staticmethod(partial(newton_cg_method, False))
    _published = staticmethod(published_newton_cg)

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithm 2 of He, Lu and Pong. A step is one iteration of its inner Algorithm 1.

        Keyword Args:
            backtracking (float): θ, the line search's factor (default: 0.8).
            cg_accuracy (float): ζ, of capped CG (default: 0.5).
            sufficient_decrease (float): η, of the line search (default: 0.2).
            max_step (float): β, the longest step, below 1 (default: no limit).
            failure_probability (float): δ, of each Lanczos test of curvature (default: 1e-3).
            curvature_tol (float): ε₂, the negative curvature that may remain (default: √tol).
            max_multiplier (float): Λ, the bound on the multipliers' norm (default: 100).
            penalty (float): ρ₀ (default: 10).
            contraction (float): α. The penalty grows unless the violation falls by this factor
                (default: 0.25).
            penalty_growth (float): r, the factor by which it grows (default: 10).
            warm_start_penalty (float): if given, a first-order run from this penalty comes first.
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)


class NewtonCG(NewtonCGAL):
    """Second-order steps without constraints, for a closure that does not change.

    By default conjugate gradients (CG) run only beyond `dense_limit` parameters, with a damping
    that adapts::

        d = capped CG on (∇²loss + 2 damping I) d = −∇loss, or a direction of negative curvature
        x ← x + lr t d, with t from a line search

    Up to `dense_limit` it takes the exact cubic step of `ICPD`. As there, a sparse Hessian is
    factored, kinks get BFGS, and small `mean_square` residuals get Gauss-Newton steps.
    `NewtonCG.paper` runs the published method at every size.

    Args:
        params: tensors or parameter groups. A group may set `lr`.
        constraints: must be empty; `NewtonCGAL` takes them.
        lr: scales the step (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random numbers (default: 0).
        dense_limit: up to this many parameters the Hessian is a dense matrix (default: 200).
        process_group: the ranks that train this model together (default: all).

    Example:
        The start is a saddle point, which gradient descent would never leave:

        >>> import torch
        >>> import torchsosp as sosp
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> result = sosp.NewtonCG([x]).solve(lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
        >>> result.status, [round(value, 3) for value in x.abs().tolist()]
        ('converged', [0.0, 1.0])

    References:
        He, Lu and Pong, "A Newton-CG based augmented Lagrangian method for finding a second-order
        stationary point of nonconvex equality constrained optimization with complexity
        guarantees".
    """

    _handles = frozenset()

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Algorithm 1 of He, Lu and Pong: capped CG with a fixed damping, and a line search.

        The other options of `NewtonCGAL.paper` are accepted, but concern its outer loop.

        Keyword Args:
            backtracking (float): θ, the line search's factor (default: 0.8).
            cg_accuracy (float): ζ, of capped CG (default: 0.5).
            sufficient_decrease (float): η, of the line search (default: 0.2).
            max_step (float): β, the longest step, below 1 (default: no limit).
            failure_probability (float): δ, of each Lanczos test of curvature (default: 1e-3).
            curvature_tol (float): ε₂, the negative curvature that may remain (default: √tol).
            tol (float): the accuracy that `solve` certifies (default: 1e-4).
            lr (float): scales the step; the paper's is 1 (default: 1).
            seed (int): of the optimizer's own random numbers (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
