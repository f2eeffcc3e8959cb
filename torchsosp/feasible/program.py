"""A batch of programs, and its local model at a point."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.affine import Affine, Subspace
from torchsosp.feasible.batched import Precision, largest, take, times
from torchsosp.feasible.parts import Distance, Part, pullback

_SMALL = 1e-3  # an entry of y counts as at least this large, or a minimum at 0 had no scale


class Slopes(NamedTuple):
    """The constraints' Jacobian, in the forms that a step needs."""

    jacobian: Tensor  # within the subspace
    absolute: Tensor  # in the whole space, as are the norms
    norms: Tensor
    outer: Tensor | None  # each row's outer product, if all samples and steps share it


class Model(NamedTuple):
    """Values and derivatives within the subspace. The rows hold the equalities first."""

    y: Tensor
    cost: Tensor
    gradient: Tensor
    values: Tensor
    slopes: Slopes
    hessian: Tensor  # of the Lagrangian
    sizes: Tensor  # of the terms of each row, to which its rounding is in proportion
    gradient_sizes: Tensor  # the same for each entry of the gradient


class Program:
    """Minimize `cost` over a subspace, with `equalities` = 0 and `inequalities` ≤ 0."""

    def __init__(
        self,
        parts: list[Part],
        subspace: Subspace,
        precision: Precision,
        slopes: Slopes | None = None,
    ) -> None:
        self.parts, self.subspace, self.precision, self._slopes = parts, subspace, precision, slopes
        self.cost, self.equalities, self.inequalities = parts
        self.split = self.equalities.rows
        self.linear = all(isinstance(part, Affine) for part in parts[1:])
        self.quadratic = self.linear and isinstance(self.cost, Distance)

    def select(self, index: Tensor) -> Program:
        parts = [part.select(index) for part in self.parts]
        return Program(parts, take(self.subspace, index), self.precision, take(self._slopes, index))

    def values(self, y: Tensor) -> Tensor:
        return torch.cat([self.equalities(y), self.inequalities(y)], 1)

    def gradient(self, u: Tensor, multipliers: Tensor) -> Tensor:
        """Of the Lagrangian."""
        with torch.enable_grad():
            y = self.subspace.point(u).detach().requires_grad_()
            values = torch.cat([self.cost(y), self.values(y)], 1)
        (gradient,) = pullback(values, [y], pad(multipliers, (1, 0), value=1.0))
        return self.subspace.coordinates(gradient)

    def model(self, u: Tensor, multipliers: Tensor) -> Model:
        subspace, y = self.subspace, self.subspace.point(u)
        cost = self.cost.expand(y, y.new_ones(len(y), 1), subspace.basis)
        hessian, values, jacobians = subspace.restricted(cost.hessian.mT), [], []
        weights = multipliers[:, : self.split], multipliers[:, self.split :]
        for part, weight in zip(self.parts[1:], weights, strict=True):
            if isinstance(part, Affine):
                values.append(part(y))
                jacobians.append(part.matrix)
                continue
            identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
            found = part.expand(y, weight, identity[None])
            values.append(found.values)
            jacobians.append(found.jacobian)
            hessian = hessian + subspace.restricted(subspace.restricted(found.hessian).mT)
        slopes = self._slopes or self._prepared(jacobians, len(y))
        rows, magnitude = torch.cat(values, 1), y.abs()
        # The subspace's basis spreads the rounding of the largest entry over all the others.
        spread = torch.finfo(y.dtype).eps / self.precision.rounding * largest(magnitude)
        sizes = times(slopes.absolute, magnitude + (1 + spread)) + rows.abs()
        gradient_sizes = times(subspace.basis.abs().mT, cost.gradient.abs())
        gradient_sizes = gradient_sizes + times(cost.hessian.abs().mT, magnitude + _SMALL)
        gradient = subspace.coordinates(cost.gradient)
        return Model(y, cost.values, gradient, rows, slopes, hessian, sizes, gradient_sizes)

    def _prepared(self, jacobians: list[Tensor], count: int) -> Slopes:
        samples = max(map(len, jacobians))
        whole = torch.cat([one.expand(samples, -1, -1) for one in jacobians], 1)
        jacobian, outer = self.subspace.restricted(whole), None
        if self.linear and len(jacobian) == 1 and jacobian.shape[2] <= count:
            outer = (jacobian[..., None] * jacobian[..., None, :]).flatten(2)
        slopes = Slopes(jacobian, whole.abs(), torch.linalg.vector_norm(whole, dim=2), outer)
        if self.linear:
            self._slopes = slopes
        return slopes
