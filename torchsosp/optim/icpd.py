"""The inexact cubic-regularized primal-dual method."""

from __future__ import annotations

from torchsosp.driver.fixed_closure import FullBatchOptimizer
from torchsosp.fullbatch.defaults import cubic_method
from torchsosp.papers.wang import published_cubic


class ICPD(FullBatchOptimizer):
    """Cubic-regularized steps on an augmented Lagrangian, for a closure that does not change.

    With L the augmented Lagrangian, a step is::

        s = argmin  ∇Lᵀs + ½ sᵀ∇²L s + (cubic_weight / 6) ‖s‖³
        x ← x + lr s,  and λ ← λ + penalty c(x) once little is left to gain in x

    `cubic_weight` and `penalty` are σ and β in Wang, "Complexity analysis of inexact
    cubic-regularized primal-dual methods for finding second-order stationary points". Both adapt.

    Where exact curvature predicts badly, as on a physics-informed network, quasi-Newton steps take
    over, and they do most of the work there. Sparse programs get direct Newton steps.
    """

    _default = staticmethod(cubic_method)
    _published = staticmethod(published_cubic)
