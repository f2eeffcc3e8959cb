"""He, Huang and Lu, "A Newton-CG based barrier-augmented Lagrangian method for general nonconvex
conic optimization".

Its Algorithms 1 and 2 are those of He, Lu and Pong, with a barrier, in the barrier's local norm,
and with steps of at most β in that norm. The warm start is its Remark 5.2 (ii).
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torchsosp.autodiff.problem import Problem
from torchsosp.method import MethodFactory
from torchsosp.papers.he_lu_pong import NewtonCGOptions, PublishedNewtonCG, Tolerances

_DEFAULTS = NewtonCGOptions(
    backtracking=0.5,
    sufficient_decrease=0.01,
    max_step=0.9,
    max_multiplier=1e3,
    penalty=100.0,
    penalty_growth=1.5,
)


def published_barrier_al(**options: Any) -> MethodFactory:
    return partial(PublishedBarrierAL, options=replace(_DEFAULTS, **options))


class PublishedBarrierAL(PublishedNewtonCG):
    def _tolerances(self, problem: Problem, target: float) -> Tolerances:
        """ε_g = μ_k of (45), and by default ε_H = √μ_k."""
        plain = super()._tolerances(problem, target)
        divisor = 2 * math.sqrt(problem.region.complexity + problem.layout.complexity) + 2
        weight = plain.gradient / divisor
        return Tolerances(weight, plain.curvature / math.sqrt(divisor), weight, plain.final)
