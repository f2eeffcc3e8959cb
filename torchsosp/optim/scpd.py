"""SCPD: the stochastic cubic-regularized primal-dual method."""

from __future__ import annotations

from typing import Any

from torchsosp.fullbatch.defaults import cubic_method
from torchsosp.method import MethodFactory
from torchsosp.minibatch.steps.step_length import CUBIC
from torchsosp.optim.stochastic import MinibatchOptimizer
from torchsosp.papers.wang import published_cubic


class SCPD(MinibatchOptimizer):
    """Trains under constraints on minibatches, with no dual learning rate or penalty to choose.

    With c the tracked constraint values, g the averaged gradient of f + yᵀc, M Mᵀ an adaptive
    preconditioner, and b the curvature that Hessian products find for each tensor::

        y = project(λ + ρ c)
        z = argmin (Mᵀg)ᵀz + b |z|² / 2 + cubic_weight |z|³ / 6
        x ← x + M z,    λ ← λ + gain (y - λ)

    The penalties ρ and the cubic weight follow from measured derivatives and from the path so far.
    Negative curvature that two batches agree on is followed. Constraints without sampling noise
    are also projected on. With sets, g includes a barrier's force and M its local norm.

    Args:
        params: tensors or parameter groups. A group may set `lr` and `weight_decay`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step. The optimizer sizes each tensor's step itself, so this is not
            Adam's learning rate: leave it to a scheduler (default: 1).
        tol: the tolerance of `solve` (default: 1e-4, or 1e-6 in float64).
        seed: of the optimizer's own random probes (default: 0).
        norm: "kronecker" adapts to the correlations within each small matrix; "diagonal" is
            Adam's, and cheaper (default: "kronecker").
        weight_decay: adds weight_decay / 2 times the squared weights to the loss (default: 0).
    """

    _subproblem = CUBIC
    _solver = staticmethod(cubic_method)

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return published_cubic(**options)
