"""SCPD: the stochastic cubic-regularized primal-dual method."""

from __future__ import annotations

from typing import Any

from torchsosp.driver.stochastic import MinibatchOptimizer
from torchsosp.fullbatch.defaults import cubic_method
from torchsosp.method import MethodFactory
from torchsosp.minibatch.steps.step_length import CUBIC
from torchsosp.papers.wang import published_cubic


class SCPD(MinibatchOptimizer):
    """Trains under constraints on minibatches, with no dual learning rate or penalty to choose.

    With c the constraint values averaged over earlier batches, d a direction from the averaged
    gradient of f + yᵀc, and for each tensor a curvature b and a radius r::

        y = project(λ + ρ c)
        α = argmin -α + b α² / 2 + α³ / (3 r²)
        x ← x - α d,    λ ← λ + gain (y - λ)

    For a matrix, d is whitened as in Shampoo and orthogonalized as in Muon, as far as the closure's
    own cost pays for that. Otherwise it is Adam's. b comes from occasional Hessian products, r from
    the tensor's shape and path, and the penalties ρ from measured derivatives. Negative curvature
    that two batches agree on is followed. Constraints without sampling noise are also projected
    on. With sets, the gradient includes a barrier's force, and the step is in its local norm.

    Args:
        params: tensors or parameter groups. A group may set `lr`, `weight_decay`,
            `decoupled_weight_decay` and `betas`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step. The optimizer sizes each tensor's step itself, so this is not
            Adam's learning rate: leave it to a scheduler (default: 1).
        tol: the tolerance of `solve` (default: 1e-4, or 1e-6 in float64).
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
    """

    _subproblem = CUBIC
    _solver = staticmethod(cubic_method)

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return published_cubic(**options)
