"""Conjugate gradients that stop at negative curvature."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchsosp.linalg import Matvec


class Direction(NamedTuple):
    """What `capped_cg` found.

    Attributes:
        vector: the solution, or a direction with curvature below `-damping`.
        kind: "budget" is a solution that is not as accurate as was asked.
        curvature: vᵀHv / ‖v‖² along `vector`.
        iterate: the last iterate, a descent direction (or zero) also when `vector` is another.
    """

    vector: Tensor
    kind: Literal["solution", "negative_curvature", "budget"]
    curvature: float
    iterate: Tensor


class _State(NamedTuple):
    """y, r and p of the iteration, each stacked on its product with H."""

    iterate: Tensor
    residual: Tensor
    search: Tensor


def capped_cg(
    matvec: Matvec,
    gradient: Tensor,
    damping: float,
    accuracy: float = 0.5,
    *,
    relative_residual: float = 0.0,
    max_products: int | None = None,
) -> Direction:
    """Solve (H + 2 damping I) d = −g, or find curvature of H below −damping.

    Algorithm 3 of He, Huang and Lu, "A Newton-CG based barrier-augmented Lagrangian method for
    general nonconvex conic optimization", with one product for each iteration.

    Args:
        damping: the paper's ε.
        accuracy: ζ. The residual must shrink by ζ / 3κ, where κ = 2 + ‖H‖ / damping.
        relative_residual: a looser bound that is enough too.
        max_products: default: as many as rounding can make necessary.
    """
    if not damping > 0 or not bool(gradient.any()):
        raise ValueError("capped_cg needs a positive damping and a gradient that is not zero.")
    budget = max_products or 10 * len(gradient) + 100
    first, norm_bound = float(gradient.norm()), 0.0
    states = _iterations(matvec, gradient, damping)
    for j, state in enumerate(states):
        stacked = torch.stack(state)
        grams = (stacked @ stacked.mT).tolist()
        (y2, yHy), (r2, _), (p2, pHp) = (gram[0] for gram in grams)
        norm_bound = max(norm_bound, *(math.sqrt(g[1][1] / g[0][0]) for g in grams if g[0][0]))
        condition, iterate = 2 + norm_bound / damping, state.iterate[0]
        if yHy < -damping * y2:
            return Direction(iterate, "negative_curvature", yHy / y2, iterate)
        if j and math.sqrt(r2) <= first * max(accuracy / (3 * condition), relative_residual):
            return Direction(iterate, "solution", yHy / y2, iterate)
        if pHp < -damping * p2:
            return Direction(state.search[0], "negative_curvature", pHp / p2, iterate)
        if j and j + 1 >= budget:
            break
        if math.log(math.sqrt(r2) / first) > _log_allowed_residual(condition, j):
            return _hidden_curvature(matvec, gradient, damping, next(states).iterate, j)
    return Direction(iterate, "budget", yHy / y2, iterate)


def _log_allowed_residual(condition: float, j: int) -> float:
    """log(√T τ^(j/2)): slower convergence proves that H + damping I is not positive definite."""
    log_rate = -math.log1p(condition**-0.5) / 2
    return math.log(2) + 2 * math.log(condition) - math.log(-math.expm1(log_rate)) + j * log_rate


def _hidden_curvature(
    matvec: Matvec, gradient: Tensor, damping: float, last: Tensor, j: int
) -> Direction:
    """The difference from some earlier iterate shows it. Running again saves storing them."""
    for state in islice(_iterations(matvec, gradient, damping), j):
        difference, product = last - state.iterate
        curvature = float(difference @ product / (difference @ difference))
        if curvature < -damping:
            return Direction(difference, "negative_curvature", curvature, last[0])
    curvature = float(last[0] @ last[1] / (last[0] @ last[0]))
    return Direction(last[0], "budget", curvature, last[0])


def _iterations(matvec: Matvec, gradient: Tensor, damping: float) -> Iterator[_State]:
    residual = torch.stack([gradient, matvec(gradient)])
    state = _State(torch.zeros_like(residual), residual, -residual)
    squared = float(gradient @ gradient)
    while True:
        yield state
        damped = torch.add(state.search[1], state.search[0], alpha=2 * damping)
        length = squared / float(state.search[0] @ damped)
        remainder = torch.add(state.residual[0], damped, alpha=length)
        previous, squared = squared, float(remainder @ remainder)
        residual = torch.stack([remainder, matvec(remainder)])
        iterate = torch.add(state.iterate, state.search, alpha=length)
        state = _State(iterate, residual, squared / previous * state.search - residual)
