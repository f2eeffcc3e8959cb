"""The parts of a program, a cost or rows of constraints, and their derivatives for each sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsosp.feasible.batched import largest, noise, take, total

_CHUNK = 2**18  # entries in one vectorized backward pass: more would only fill the memory


class Part(ABC):
    rows: int

    @abstractmethod
    def __call__(self, y: Tensor) -> Tensor:
        """A row of values for each row of y, with its graph."""

    @abstractmethod
    def select(self, index: Tensor) -> Part:
        """The part for these samples."""


class Distance(Part):
    """The cost of a projection: half the squared distance from `target`."""

    rows = 1

    def __init__(self, target: Tensor) -> None:
        self.target = target

    def __call__(self, y: Tensor) -> Tensor:
        return total((y - self.target).square()) / 2

    def select(self, index: Tensor) -> Distance:
        return Distance(take(self.target, index))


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


class Expansion:
    """A function's values at y, their Jacobian J, and the Hessian H of their weighted sum.

    That sum's gradient is Jᵀw. So one pass back through it, to w and y, gives both Jv and Hv.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], y: Tensor, weights: Tensor) -> None:
        with torch.enable_grad():
            y, weights = y.detach().requires_grad_(), weights.detach().requires_grad_()
            values = function(y)
            (gradient,) = pullback(values, [y], weights, create_graph=True)
        self._inputs, self._graph = [weights, y], gradient
        self.values, self.gradient = values.detach(), gradient.detach()

    def along(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Jv and Hv."""
        slope, bend = pullback(self._graph, self._inputs, direction.expand_as(self._graph))
        # A kink, such as that of a norm at 0, has no curvature to go by.
        return slope, bend.nan_to_num(0.0, 0.0, 0.0)

    def along_each(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """JV and HV."""
        columns = directions.expand(len(self.values), -1, -1).permute(2, 0, 1)
        chunk = max(1, _CHUNK // max(self.gradient.numel(), self.values.numel()))
        vectorized = torch.func.vmap(self.along, chunk_size=chunk if chunk < len(columns) else None)
        try:
            slopes, bends = vectorized(columns)
        except RuntimeError:  # some backward passes cannot be vectorized
            slopes, bends = map(torch.stack, zip(*map(self.along, columns), strict=True))
        return slopes.permute(1, 2, 0).contiguous(), bends.permute(1, 2, 0).contiguous()

    def diagonal(self, rounding: float) -> Tensor | None:
        """H's diagonal, if a random product shows that no sample's H has other entries."""
        probe = noise(self.gradient)
        (_, sums), (_, probed) = self.along(torch.ones_like(probe)), self.along(probe)
        wrong = (probed - sums * probe).abs() > 4 * rounding * largest(sums.abs())
        return None if wrong.any() else sums


def pullback(
    values: Tensor, inputs: Sequence[Tensor], weights: Tensor, create_graph: bool = False
) -> tuple[Tensor, ...]:
    """Jᵀ weights for each input, which is 0 if the values do not depend on it."""
    if not values.requires_grad:
        return tuple(torch.zeros_like(one) for one in inputs)
    return torch.autograd.grad(values, inputs, weights, True, create_graph, materialize_grads=True)
