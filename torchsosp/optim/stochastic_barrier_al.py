"""The barrier-augmented Lagrangian method on minibatches."""

from __future__ import annotations

from functools import partial

from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.minibatch.steps.step_length import DAMPED_NEWTON
from torchsosp.optim.stochastic import MinibatchOptimizer


class StochasticBarrierAL(MinibatchOptimizer):
    """`BarrierAL` for a closure that draws a new batch each step. Its arguments are `SCPD`'s.

    With c the tracked constraint values, g the averaged gradient of f + yᵀc + barrier_weight ×
    barrier, M the barrier's local norm times an adaptive preconditioner, and b the curvature that
    Hessian products find for each tensor::

        y = project(λ + ρ c)
        z solves (b + 2 damping) z = −Mᵀg, or follows confirmed negative curvature
        x ← x + M z,    λ ← λ + gain (y - λ)

    All but the equation for z is `SCPD`'s.
    No paper describes this method, and the guarantees of He, Huang and Lu do not cover it.
    `solve` runs `BarrierAL`.
    """

    _subproblem = DAMPED_NEWTON
    _solver = staticmethod(partial(newton_cg_method, True))
