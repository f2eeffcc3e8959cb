"""A batch of programs, and its local model at a point."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.feasible.batched import Precision, largest, take, times
from torchsosp.feasible.linearity import Affine, Subspace
from torchsosp.feasible.parts import Distance, Expansion, Part

_SMALL = 1e-3  # an entry of y counts as at least this large, or a minimum at 0 had no scale


class Cost(NamedTuple):
    """The cost's value, and its derivatives within the subspace."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor
    sizes: Tensor  # of the terms in each entry of the gradient


class Slopes(NamedTuple):
    """The constraints' Jacobian, in the forms that a step needs."""

    jacobian: Tensor  # within the subspace
    absolute: Tensor  # in the whole space, as are the norms
    norms: Tensor


class Model(NamedTuple):
    """Values and derivatives within the subspace. The rows hold the equalities first."""

    y: Tensor
    cost: Tensor
    gradient: Tensor
    gradient_sizes: Tensor  # of the terms of each entry, to which its rounding is in proportion
    values: Tensor
    sizes: Tensor  # the same for each row
    slopes: Slopes
    hessian: Tensor  # of the Lagrangian


class Program:
    """Minimize `cost` over a subspace, with `equalities` = 0 and `inequalities` ≤ 0."""

    def __init__(self, parts: list[Part], subspace: Subspace, precision: Precision) -> None:
        self.parts, self.subspace, self.precision = parts, subspace, precision
        self.cost, self.equalities, self.inequalities = parts
        self.split = self.equalities.rows
        self.linear = all(isinstance(part, Affine) for part in parts[1:])
        self.quadratic = self.linear and isinstance(self.cost, Distance)
        self._constant_slopes: Slopes | None = None
        self._separable = True  # until the cost's Hessian is found not to be diagonal

    def select(self, index: Tensor) -> Program:
        parts = [part.select(index) for part in self.parts]
        chosen = Program(parts, take(self.subspace, index), self.precision)
        chosen._constant_slopes = take(self._constant_slopes, index)
        chosen._separable = self._separable
        return chosen

    def values(self, y: Tensor) -> Tensor:
        return torch.cat([self.equalities(y), self.inequalities(y)], 1)

    def model(self, u: Tensor, multipliers: Tensor) -> Model:
        subspace, y = self.subspace, self.subspace.point(u)
        magnitude = y.abs()
        cost = self._expanded_cost(y, magnitude + _SMALL)
        if self.linear:
            values, slopes, hessian = self.values(y), self._linear_slopes(), cost.hessian
        else:
            values, jacobian, bends = self._expanded_rows(y, multipliers)
            slopes = self._slopes(jacobian)
            hessian = cost.hessian + subspace.restricted(subspace.restricted(bends).mT)
        if subspace.eliminates:  # its basis spreads the largest entry's rounding over the others
            magnitude += torch.finfo(y.dtype).eps / self.precision.rounding * largest(magnitude)
        sizes = times(slopes.absolute, magnitude + 1) + values.abs()
        return Model(y, cost.value, cost.gradient, cost.sizes, values, sizes, slopes, hessian)

    def _expanded_cost(self, y: Tensor, magnitude: Tensor) -> Cost:
        """A sum of terms in one variable each takes two backward passes, not one for each."""
        subspace, diagonal = self.subspace, None
        if isinstance(self.cost, Distance):
            value, gradient, diagonal = self.cost(y), y - self.cost.target, torch.ones_like(y[:1])
        else:
            found = Expansion(self.cost, y, torch.ones_like(y[:, :1]))
            value, gradient = found.values, found.gradient
            if self._separable:
                diagonal = found.diagonal(self.precision.rounding)
                self._separable = diagonal is not None
        if diagonal is None:
            bends = found.along_each(subspace.basis)[1].mT
            hessian = subspace.restricted(bends)
            sizes = subspace.sizes(gradient.abs()) + times(bends.abs(), magnitude)
        else:
            hessian = subspace.restricted_diagonal(diagonal)
            sizes = subspace.sizes(gradient.abs().addcmul(diagonal.abs(), magnitude))
        return Cost(value, subspace.coordinates(gradient), hessian, sizes)

    def _expanded_rows(self, y: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Their values, Jacobian and weighted Hessian, in the whole space."""
        identity, linear = torch.eye(y.shape[1], dtype=y.dtype, device=y.device), self.inequalities
        if not isinstance(linear, Affine):
            found = Expansion(self.values, y, multipliers)
            return found.values, *found.along_each(identity[None])
        found = Expansion(self.equalities, y, multipliers[:, : self.split])
        jacobian, bends = found.along_each(identity[None])
        jacobian = torch.cat([jacobian, linear.matrix.expand(len(y), -1, -1)], 1)
        return torch.cat([found.values, linear(y)], 1), jacobian, bends

    def _linear_slopes(self) -> Slopes:
        if self._constant_slopes is None:
            matrices = [part.matrix for part in self.parts if isinstance(part, Affine)]
            samples = max(map(len, matrices))
            whole = torch.cat([one.expand(samples, -1, -1) for one in matrices], 1)
            self._constant_slopes = self._slopes(whole)
        return self._constant_slopes

    def _slopes(self, whole: Tensor) -> Slopes:
        norms = torch.linalg.vector_norm(whole, dim=2)
        return Slopes(self.subspace.restricted(whole), whole.abs(), norms)
