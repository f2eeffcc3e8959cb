"""SCPD: the stochastic cubic-regularized primal-dual method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch.optim.optimizer import ParamsT

from torchsosp.driver.admission import Constraints
from torchsosp.driver.stochastic import MinibatchOptimizer
from torchsosp.fullbatch.defaults import cubic_method
from torchsosp.minibatch.primal.step_length import CUBIC
from torchsosp.papers.wang import published_cubic

if TYPE_CHECKING:
    from typing_extensions import Self


class SCPD(MinibatchOptimizer):
    """Trains under constraints on minibatches, with no dual learning rate or penalty to choose.

    The name stands for stochastic cubic-regularized primal-dual, the method that `SCPD.paper`
    runs. The default is a preconditioned momentum method, which keeps the cubic model only to size
    each tensor's step; the paper's guarantees do not cover it. With c and c₀ the constraint
    values of this batch and the last, d a direction from the averaged gradient of loss + yᵀc, and
    for each tensor a curvature b and a radius r::

        y = project(λ + ρ c₀)
        α = argmin -α + b α² / 2 + α³ / (3 r²)
        x ← x - α d,    λ ← project(λ + gain ρ c)

    For a matrix, d is whitened as in Shampoo and orthogonalized as in Muon, as far as the closure's
    own cost pays for that. Otherwise it is Adam's. b comes from occasional Hessian products, r from
    the tensor's shape and path, and the penalties ρ from measured derivatives. Negative curvature
    that two batches agree on is followed. Constraints without sampling noise are also projected
    on. With sets, the gradient includes a barrier's force, and the step is in its local norm.

    `solve` needs a closure that does not change, and runs the method of `ICPD`.

    Args:
        params: tensors or parameter groups. A group may set `lr`, `weight_decay`,
            `decoupled_weight_decay` and `betas`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step. The optimizer sizes each tensor's step itself, so this is not
            Adam's learning rate: leave it to a scheduler (default: 1).
        tol: the absolute accuracy that `solve` certifies (default: a relative one, of 1e-6 in
            float64 and otherwise 1e-4).
        seed: of the optimizer's own random probes (default: 0).
        norm: "kronecker" adapts to the correlations within each matrix; "diagonal" is Adam's,
            and cheaper; or a subclass of `Direction` (default: "kronecker").
        weight_decay: adds weight_decay / 2 times the squared weights to the loss (default: 0).
        decoupled_weight_decay: instead, each step multiplies the weights by 1 - α weight_decay,
            as in AdamW. `solve` then ignores the decay (default: False).
        betas: the decays of the momentum and of Adam's second moment (default: 0.9, 0.95).
        subsolver: "layerwise" is the step above. "gauss-newton" solves the subproblem on the
            residuals of `mean_square`, and "krylov" on the batch's Hessian products; both need
            `step(closure)`. "auto" takes the first of these two where it beats the layerwise step
            (default: "auto").
        process_group: the ranks that train this model together (default: all).

    Example:
        Fit the mean (1, 1) of noisy batches, with weights that may sum to at most 1:

        >>> import torch
        >>> import torchsosp as sosp
        >>> _ = torch.manual_seed(0)
        >>> w = torch.zeros(2, requires_grad=True)
        >>> budget = sosp.Inequality(lambda: w.sum() - 1, name="budget")
        >>> optimizer = sosp.SCPD([w], [budget])
        >>> for _ in range(100):
        ...     batch = 1 + 0.1 * torch.randn(32, 2)
        ...     optimizer.zero_grad()
        ...     optimizer.constrain((w - batch).square().mean()).backward()
        ...     _ = optimizer.step()
        >>> [round(value, 1) for value in w.tolist()]
        [0.5, 0.5]

    References:
        Wang, "Complexity analysis of inexact cubic-regularized primal-dual methods for finding
        second-order stationary points".
    """

    _subproblem = CUBIC
    _solver = staticmethod(cubic_method)
    _published = staticmethod(published_cubic)

    @classmethod
    def paper(cls, params: ParamsT, constraints: Constraints = (), **options: Any) -> Self:
        """Wang's Algorithm 2.1 on sampled derivatives, as in section 4 of the paper.

        Call `step(closure, hessian_closure)` with two independent batches. Their sizes are yours
        to choose: the guarantee needs those of Lemma 4.1, which nothing here checks.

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
            weight_decay (float): adds weight_decay ‖x‖² / 2 to the loss (default: 0).
            process_group (ProcessGroup): the ranks that train together (default: all).
        """
        return super().paper(params, constraints, **options)
