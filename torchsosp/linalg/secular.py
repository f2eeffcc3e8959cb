"""The secular equation of a cubic model whose Hessian is diagonal."""

import math

import numpy as np

from torchsosp.linalg import Array


def solve_secular(
    eigenvalues: Array, gradient: Array, cubic_weight: float
) -> tuple[Array, float, float]:
    """The global minimizer of the diagonal cubic model, the model's decrease, and the shift.

    The minimizer solves (H + shift I) s = -g with shift = cubic_weight |s| / 2 and H + shift I
    positive semidefinite. The unknown is the shift's excess over max(0, -lowest eigenvalue),
    which keeps its relative accuracy however close the hard case is.
    """
    if not 0 < cubic_weight < math.inf:
        raise ValueError(f"cubic_weight must be positive and finite, got {cubic_weight}.")
    lowest = float(eigenvalues.min(initial=0.0))
    largest = float(np.abs(gradient).max(initial=0.0))
    if not math.isfinite(lowest + largest):
        raise FloatingPointError("The cubic model's gradient or Hessian is NaN or infinite.")
    # In these units of curvature and length, shift = |s| and no gradient entry exceeds 1.
    curvature = max(-lowest, math.sqrt(cubic_weight / 2) * math.sqrt(largest))
    if curvature == 0:
        return np.zeros_like(gradient), 0.0, 0.0
    length = 2 * curvature / cubic_weight
    floor = -lowest / curvature
    gaps = (eigenvalues - lowest) / curvature
    scaled = gradient / curvature / length
    present = np.abs(scaled) > 1e-150

    excess = _excess(gaps[present], scaled[present], floor) if present.any() else 0.0
    step = np.zeros_like(gradient)
    step[present] = -scaled[present] / (gaps[present] + excess)
    if excess == 0 and floor > 0:
        # The hard case: the lowest eigenvector makes up the missing length.
        index = int(eigenvalues.argmin())
        missing = math.sqrt(max(0.0, floor * floor - float(step @ step)))
        step[index] = -missing if gradient[index] > 0 else missing
    shift = floor + excess
    step *= length
    # A sum of nonnegative terms, where the model's own three would cancel.
    decrease = curvature * float(((gaps + excess + shift / 3) * step) @ step) / 2
    return step, decrease, curvature * shift


def _excess(gaps: Array, gradient: Array, floor: float) -> float:
    """The least t >= 0 with |gradient / (gaps + t)| <= floor + t."""
    # Each entry alone gives a quadratic inequality in t, and so a lower bound.
    size = np.abs(gradient)
    roots = (size - gaps * floor) / (gaps + floor + np.hypot(gaps - floor, 2 * np.sqrt(size)))
    excess = max(0.0, 2 * float(roots.max()))
    # 1 / |s| - 1 / shift is concave and increasing: from below, Newton's method is monotone.
    for _ in range(200):
        shifted = gaps + excess
        step = gradient / shifted
        length, shift = abs(float(np.hypot.reduce(step))), floor + excess
        if length <= shift * (1 + 1e-15):
            break
        unit = step / length
        move = (length - shift) / (shift * float(unit @ (unit / shifted)) + length / shift)
        if excess + move == excess:
            break
        excess += move
    return excess
