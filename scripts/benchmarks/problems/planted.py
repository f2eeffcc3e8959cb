"""Random problems with a planted minimum or saddle."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


def planted(
    seed: int,
    lowest: float,
    dtype: torch.dtype = torch.float64,
    spread: float = 6,
    largest: int = 24,
) -> tuple[dict[str, Any], Tensor]:
    """A KKT point of curved, dependent, badly scaled constraints, with this lowest curvature.

    Returns the problem, as functions of x, and a basis of the active constraints' null space.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, largest + 1))
    equal, active = int(rng.integers(1, size // 2)), int(rng.integers(0, size // 2))
    count = equal + active + int(rng.integers(1, size))
    rows, bends = rng.normal(size=(2, count, size))
    slack = np.where(np.arange(count) < equal + active, 0, rng.uniform(0.1, 1, count))
    forces = np.where(slack > 0, 0, rng.uniform(0.1, 2, count))
    forces[:equal] *= rng.choice([-1, 1], equal)
    null = np.linalg.svd(rows[: equal + active])[2][equal + active :]
    reduced = np.append(lowest, lowest + rng.uniform(0.1, 3, len(null) - 1))
    coupling = rng.normal(size=(size, size)) @ (np.eye(size) - null.T @ null)
    hessian = (null.T * reduced) @ null + coupling + coupling.T - np.diag(forces @ bends)
    arrays = rng.normal(size=size), rows, bends, slack, hessian, -forces @ rows
    point, linear, square, gap, matrix, gradient = (torch.tensor(a, dtype=dtype) for a in arrays)
    units = torch.tensor(10 ** rng.uniform(-spread, spread, count), dtype=dtype)

    def values(x: Tensor) -> Tensor:
        return units * (linear @ (x - point) + square @ (x - point).square() / 2 - gap)

    return {
        "point": point,
        "loss": lambda x: (x - point) @ (gradient + matrix @ (x - point) / 2),
        "eq": lambda x: torch.cat([values(x)[:equal], 3 * values(x)[:1]]),
        "ineq": lambda x: values(x)[equal:],
        "dtype": dtype,
        "tol": 1e-6 if dtype == torch.float64 else 1e-4,
    }, torch.tensor(null, dtype=dtype)
