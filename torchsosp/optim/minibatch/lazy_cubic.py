"""Cubic-regularized steps on a model of the Hessian that is kept for many steps."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from torchsosp.linalg import to_array
from torchsosp.linalg.basis import norm as length
from torchsosp.linalg.secular import solve_secular
from torchsosp.optim.minibatch.direction import Direction
from torchsosp.optim.minibatch.ritz import RitzModel


class LazyCubic(RitzModel):
    """Minimizes g'z + z'Bz / 2 + cubic_weight |z|^3 / 6, cubic_weight = 2 / (step^2 reference)."""

    def find(self, gradient: Tensor, step_size: float, reference: float) -> Direction:
        inside, rest = self._split(gradient)
        complete = len(self.values) == len(gradient)
        slopes = np.append(to_array(inside), 0.0 if complete else length(rest))
        weight = 2 / (step_size**2 * reference)
        step, _, shift = solve_secular(self._curvatures(step_size), slopes, weight)
        along_rest = float(step[-1] / slopes[-1]) if slopes[-1] else 0.0
        whitened = rest.mul_(along_rest).addmv_(self.vectors.T, gradient.new_tensor(step[:-1]))
        damped = shift * math.hypot(*step) > 0.25 * math.hypot(*slopes)
        return Direction(whitened, damped, {"cubic_weight": weight, "min_curvature": self.lowest})
