"""The barrier-augmented Lagrangian method on minibatches."""

from __future__ import annotations

from functools import partial

from torchsosp.driver.stochastic import MinibatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.minibatch.steps.step_length import DAMPED_NEWTON


class StochasticBarrierAL(MinibatchOptimizer):
    """`BarrierAL` for a closure that draws a new batch each step. Its arguments are `SCPD`'s.

    It is `SCPD`, but for each tensor's step size, which is a damped Newton step's::

        α = 1 / (b + 2 damping),    2 damping = 1 / r

    With subsolver="krylov" it runs capped CG, in the barrier's norm.
    No paper describes this method, and the guarantees of He, Huang and Lu do not cover it.
    `solve` runs `BarrierAL`.
    """

    _subproblem = DAMPED_NEWTON
    _solver = staticmethod(partial(newton_cg_method, True))
