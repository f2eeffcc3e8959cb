"""Jordan's Muon in float32. `torch.optim.Muon` uses bfloat16, which many CPUs only emulate."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

QUINTIC = (3.4445, -4.7750, 2.0315)  # the coefficients of the Newton-Schulz iteration
ITERATIONS = 5
MOMENTUM = 0.95
ADAM_RMS = 0.2  # the usual size of an entry of Adam's update, over its rate


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, orthogonalized and scaled so that Adam's learning rates suit it."""

    def __init__(self, weights: Iterable[Tensor], lr: float) -> None:
        super().__init__(weights, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._move(weight, group["lr"])

    def _move(self, weight: Tensor, lr: float) -> None:
        state = self.state[weight]
        if not state:
            state["momentum"] = torch.zeros_like(weight)
        momentum = state["momentum"].lerp_(weight.grad, 1 - MOMENTUM)
        update = orthogonalize(weight.grad.lerp(momentum, MOMENTUM).flatten(1))
        length = lr * ADAM_RMS * math.sqrt(max(update.shape))
        weight.sub_(update.reshape_as(weight), alpha=length)


def orthogonalize(matrix: Tensor) -> Tensor:
    """Keep the singular vectors, and bring the singular values near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalize(matrix.T).T
    linear, cubic, quintic = QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-12)
    for _ in range(ITERATIONS):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    return matrix
