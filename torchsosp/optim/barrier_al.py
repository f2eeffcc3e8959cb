"""The Newton-CG based barrier-augmented Lagrangian method."""

from __future__ import annotations

from functools import partial

from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import newton_cg_method
from torchsosp.papers.he_huang_lu import published_barrier_al


class BarrierAL(FullBatchOptimizer):
    """Second-order steps inside the sets, for any constraints and a closure that does not change.

    Up to `dense_limit` parameters it takes an exact cubic step, and sparse programs get direct
    Newton steps. Otherwise, with φ = augmented Lagrangian + barrier_weight × barrier, and M the
    barrier's local norm::

        d = capped CG on (Mᵀ∇²φ M + 2 damping I) d = −Mᵀ∇φ, or a direction of negative curvature
        x ← x + lr t M d, with t from a line search
        λ ← λ + penalty c(x), and a lower barrier_weight, once little is left to gain in x

    Algorithms 1 and 2 of He, Huang and Lu, "A Newton-CG based barrier-augmented Lagrangian method
    for general nonconvex conic optimization", where `barrier_weight` is μ and `penalty` is ρ.
    """

    _default = staticmethod(partial(newton_cg_method, True))
    _published = staticmethod(published_barrier_al)
