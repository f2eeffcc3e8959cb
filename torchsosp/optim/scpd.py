"""SCPD: the stochastic cubic-regularized primal-dual method."""

from __future__ import annotations

from typing import Any

from torchsosp.method import MethodFactory
from torchsosp.minibatch.subproblem import CUBIC
from torchsosp.optim.fullbatch.defaults import cubic_method
from torchsosp.optim.published.cubic import published_cubic
from torchsosp.optim.stochastic import MinibatchOptimizer


class SCPD(MinibatchOptimizer):
    """Trains under constraints on minibatches, with no dual learning rate or penalty to choose.

    With c the tracked constraint values, g the averaged gradient of f + yᵀc, M Mᵀ an adaptive
    preconditioner and B a few lazily renewed Ritz pairs of the augmented Lagrangian's Hessian::

        y = project(λ + ρ c)
        z = argmin (Mᵀg)ᵀz + zᵀBz / 2 + cubic_weight |z|³ / 6
        x ← x + M z,    λ ← λ + (y - λ) / 20

    The penalties ρ and the cubic weight follow from the step size and from measured derivatives.
    With sets, g includes a barrier's force and M its local norm.

    Args:
        params: tensors or parameter groups. A group may set `lr` and `weight_decay`.
        constraints: constraint modules and sets (default: none).
        lr: scales the step. At 1 a weight moves about as far as under Adam with a learning rate
            of 0.02, and less where noise is large or progress slows (default: 1).
        tol: the tolerance of `solve` (default: 1e-4, or 1e-6 in float64).
        seed: of the optimizer's own random probes (default: 0).
        norm: "kronecker" adapts to the correlations within each weight matrix; "diagonal" is
            Adam's, and cheaper (default: "kronecker").
        weight_decay: adds weight_decay / 2 times the squared weights to the loss (default: 0).
    """

    _subproblem = CUBIC
    _solver = staticmethod(cubic_method)

    @staticmethod
    def _published(**options: Any) -> MethodFactory:
        return published_cubic(**options)
