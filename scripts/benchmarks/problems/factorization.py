"""Section 6 of He, Huang and Lu's barrier-AL paper, from its symmetric starts.

The quality is the relative error, after the same repair of feasibility as in the paper.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from problems.instance import Instance, Sampler, filled
from torchsosp.constraints.modules import Equality, Inequality
from torchsosp.sets.bounds import NonNegative


def low_rank_recovery(size: int, rank: int, measurements: int, seed: int) -> Instance:
    """Problem (51). The sensing entries have deviation 1, which the paper's errors require."""
    random = Sampler(seed)
    sensing, factor = random.normal(measurements, size * size), random.normal(size, rank)
    truth, budget = factor @ factor.T, float(factor.square().sum())
    observed = sensing @ truth.reshape(-1) + 0.01 * random.normal(measurements)
    U = filled(math.sqrt(budget / (2 * size * rank)), size, rank)
    # UUᵀ is symmetric, so half of the columns give the same measurements.
    row, column = torch.triu_indices(size, size)
    upper, lower = row * size + column, column * size + row
    folded = sensing[:, upper] + sensing[:, lower] * (row != column)

    def loss() -> Tensor:
        return (folded @ (U @ U.T).reshape(-1).index_select(0, upper) - observed).square().sum() / 2

    def quality() -> float:
        found = U.detach() * min(1.0, math.sqrt(budget) / float(U.detach().norm()))
        return _relative_error(found @ found.T, truth)

    return Instance([U], loss, [Inequality(lambda: U.square().sum() - budget)], quality)


def simplex_factorization(rows: int, rank: int, columns: int, seed: int) -> Instance:
    """Problem (53): non-negative U and V, where each column of V sums to 1."""
    return _factorization(rows, rank, columns, seed, sphere=False)


def sphere_factorization(rows: int, rank: int, columns: int, seed: int) -> Instance:
    """Problem (54): non-negative U and V, where ‖V‖² is the number of columns."""
    return _factorization(rows, rank, columns, seed, sphere=True)


def _factorization(rows: int, rank: int, columns: int, seed: int, sphere: bool) -> Instance:
    def scale(right: Tensor) -> Tensor:
        return right.norm() / math.sqrt(columns) if sphere else right.sum(0)

    random = Sampler(seed)
    left, right = 2 * random.uniform(rows, rank), random.uniform(rank, columns)
    truth = left @ (right / scale(right))
    data = truth + 0.01 * random.normal(rows, columns)
    U, V = filled(1.0, rows, rank), filled(1 / rank, rank, columns)

    def loss() -> Tensor:
        return (data - U @ V).square().sum() / 2 + 0.005 * (U.square().sum() + V.square().sum())

    @torch.no_grad()
    def quality() -> float:
        return _relative_error(U @ (V / scale(V)), truth)

    normalized = Equality(lambda: V.square().sum() - columns if sphere else V.sum(0) - 1)
    return Instance([U, V], loss, [NonNegative(U), NonNegative(V), normalized], quality)


def _relative_error(found: Tensor, truth: Tensor) -> float:
    return float((found - truth).norm() / truth.norm())
