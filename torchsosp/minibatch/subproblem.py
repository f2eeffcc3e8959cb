"""The step size of one tensor, from a model with the curvature b times the identity.

Both models give the step z = -α g in the preconditioner's norm. α is the radius r where there is no
curvature, and 1 / b where there is much.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple


class Subproblem(NamedTuple):
    step_size: Callable[[float, float], float]  # α from b and r
    figures: Callable[[float, float], dict[str, float]]  # the regularization, from r and |g|


# argmin gᵀz + b |z|² / 2 + cubic_weight |z|³ / 6, with cubic_weight = 2 / (r² |g|)
CUBIC = Subproblem(
    lambda b, r: 2 / (b + math.hypot(b, 2 / r)),
    lambda r, slope: {"cubic_weight": 2 / (r * r * slope) if slope else math.inf},
)
# (b + 2 damping) z = -g, with 2 damping = 1 / r
DAMPED_NEWTON = Subproblem(lambda b, r: 1 / (b + 1 / r), lambda r, _: {"damping": 0.5 / r})
