"""Cubic-regularized steps on a model of the Hessian that is kept for many steps."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from torchsosp.linalg.secular import solve_secular
from torchsosp.optim.minibatch.direction import Direction
from torchsosp.optim.minibatch.ritz import RitzModel


class LazyCubic(RitzModel):
    """Minimizes g'z + z'Bz / 2 + cubic_weight |z|^3 / 6, cubic_weight = 2 / (step^2 reference)."""

    def find(self, gradient: Tensor, step_size: float, reference: float) -> Direction:
        (slopes, size), curvatures = self._slopes(gradient), self._curvatures(step_size)
        weight = 2 / (step_size**2 * reference)
        if size and min(curvatures) >= 0:
            steps, shift = _convex_steps(curvatures, slopes, weight)
        else:
            found, _, shift = solve_secular(np.array(curvatures), np.array(slopes), weight)
            steps = found.tolist()
        damped = shift * math.hypot(*steps) > 0.25 * size
        figures = {"cubic_weight": weight, "min_curvature": self.lowest}
        return Direction(self._combined(gradient, slopes, steps), size, damped, figures)


def _convex_steps(
    curvatures: list[float], slopes: list[float], weight: float
) -> tuple[list[float], float]:
    """The usual case has no hard case and a few terms, for which plain floats beat arrays."""
    pairs = list(zip(curvatures, slopes, strict=True))
    # The shift solves shift = weight |z| / 2. This is its value if all curvatures were the top one.
    top, flat = max(curvatures) / 2, math.sqrt(weight / 2) * math.sqrt(math.hypot(*slopes))
    shift = flat * (flat / (top + math.hypot(top, flat)))
    for _ in range(100):
        steps = [-slope / (curvature + shift) for curvature, slope in pairs]
        size = math.hypot(*steps)
        ratio = weight * size / 2 / shift
        if ratio < 1 + 1e-10:
            break
        # Newton's method on 1 / |z| - weight / (2 shift), which is monotone from below.
        bend = sum((z / size) ** 2 / (c + shift) for z, c in zip(steps, curvatures, strict=True))
        shift += (ratio - 1) / (bend + ratio / shift)
    return steps, shift
