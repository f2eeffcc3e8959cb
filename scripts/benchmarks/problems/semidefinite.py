"""Section 7 of Arahata, Okuno and Takeda's paper on nonlinear semidefinite optimization."""

from __future__ import annotations

import torch
from torch import Tensor

from problems.instance import Instance, Sampler
from torchsosp.constraints.modules import Semidefinite
from torchsosp.linalg.symmetric import rebuilt, symmetrized


def shifted_factorization(
    rows: int, columns: int, order: int, shift: float, seed: int, spread: float = 0.0
) -> Instance:
    """Problem (48): V_ij ≈ ⟨A_i, B_j⟩, with every A_i + shift I and B_j + shift I semidefinite.

    The start is uniform in [0, spread); the origin is a strict saddle. The quality is the loss.
    """
    random, count = Sampler(seed), rows + columns

    def products(blocks: Tensor) -> Tensor:
        return blocks[:rows].flatten(1) @ blocks[rows:].flatten(1).T

    data = -torch.ones(1)
    while bool((data < 0).any()):
        roots = random.uniform(count, order, order)
        values, vectors = torch.linalg.eigh(roots @ roots.mT)
        on_boundary = random.uniform(count * order).argsort()[: count * order // 5]
        values = values.reshape(-1).index_fill(0, on_boundary, -shift).reshape(count, order)
        data = products(rebuilt(values, vectors))
    factors = symmetrized(spread * random.uniform(count, order, order)).requires_grad_()
    lift = shift * torch.eye(order, dtype=torch.float64)

    def loss() -> Tensor:
        return (data - products(symmetrized(factors))).square().sum()

    cone = Semidefinite(lambda: symmetrized(factors) + lift, name="factors")
    return Instance([factors], loss, [cone], lambda: loss().item())
