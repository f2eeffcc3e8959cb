"""The parts of a program, a cost or rows of constraints, and their derivatives for each sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.feasible.batched import take, total

_CHUNK = 2**18  # entries in one vectorized backward pass: more would only fill the memory


class Expansion(NamedTuple):
    values: Tensor
    gradient: Tensor  # of the weighted sum of the values
    jacobian: Tensor  # times the directions
    hessian: Tensor  # of the weighted sum, times the directions


class Part(ABC):
    rows: int

    @abstractmethod
    def __call__(self, y: Tensor) -> Tensor:
        """A row of values for each row of y, with its graph."""

    @abstractmethod
    def select(self, index: Tensor) -> Part:
        """The part for these samples."""

    def expand(self, y: Tensor, weights: Tensor, directions: Tensor) -> Expansion:
        """The gradient is Jᵀw. So one pass back through it gives a column of J and one of H."""
        with torch.enable_grad():
            y, weights = y.detach().requires_grad_(), weights.detach().requires_grad_()
            values = self(y)
            (gradient,) = pullback(values, [y], weights, create_graph=True)
        seeds = directions.expand(len(y), -1, -1).permute(2, 0, 1)

        def column(seed: Tensor) -> tuple[Tensor, ...]:
            return pullback(gradient, [weights, y], seed)

        chunk = max(1, _CHUNK // max(y.numel(), values.numel()))
        try:
            columns = torch.func.vmap(column, chunk_size=chunk if chunk < len(seeds) else None)(seeds)
        except RuntimeError:  # some backward passes cannot be vectorized
            columns = [torch.stack(each) for each in zip(*map(column, seeds), strict=True)]
        jacobian, hessian = (each.permute(1, 2, 0).contiguous() for each in columns)
        # A kink, such as that of a norm at 0, has no curvature to go by.
        hessian = hessian.nan_to_num(0.0, 0.0, 0.0)
        return Expansion(values.detach(), gradient.detach(), jacobian, hessian)


def pullback(
    values: Tensor, inputs: Sequence[Tensor], weights: Tensor, create_graph: bool = False
) -> tuple[Tensor, ...]:
    """Jᵀ weights for each input, which is 0 if the values do not depend on it."""
    if not values.requires_grad:
        return tuple(torch.zeros_like(one) for one in inputs)
    return torch.autograd.grad(values, inputs, weights, True, create_graph, materialize_grads=True)


class Distance(Part):
    """The cost of a projection: half the squared distance from `target`."""

    rows = 1

    def __init__(self, target: Tensor) -> None:
        self.target = target

    def __call__(self, y: Tensor) -> Tensor:
        return total((y - self.target).square()) / 2

    def select(self, index: Tensor) -> Distance:
        return Distance(take(self.target, index))

    def expand(self, y: Tensor, weights: Tensor, directions: Tensor) -> Expansion:
        """Nothing reads a cost's `jacobian`, and its weight is 1."""
        return Expansion(self(y), y - self.target, y[:, :0], directions)


class Violation(Part):
    """The cost on the way back to feasibility: the sum of (weight × violation)² over the rows."""

    rows = 1

    def __init__(self, equalities: Part, inequalities: Part, weights: Tensor) -> None:
        self.equalities, self.inequalities, self.weights = equalities, inequalities, weights

    def __call__(self, y: Tensor) -> Tensor:
        violations = torch.cat([self.equalities(y), self.inequalities(y).relu()], 1)
        return total((self.weights * violations).square())

    def select(self, index: Tensor) -> Violation:
        chosen = self.equalities.select(index), self.inequalities.select(index)
        return Violation(*chosen, take(self.weights, index))
