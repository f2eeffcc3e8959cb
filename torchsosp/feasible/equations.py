"""Newton's step on the primal-dual equations, by one Cholesky factorization for each sample.

    H du + Jᵀ dλ     = -dual
    J du + ds - δ dλ = -primal + leak λ
    λ ds + s dλ      = target - s λ

Eliminating ds and dλ leaves H + JᵀDJ, with D = 1 / (s / λ + δ). As δ > 0, rows may be dependent,
and that matrix is positive definite just when the whole system has the inertia of a minimum.

δ is a tiny constant plus the leak. The leak makes this a step on the penalty ρ |primal|, so it
stays short where the linearized constraints cannot be met: Chen and Goldfarb, "Interior-point
ℓ2-penalty methods for nonlinear programming with strong global convergence properties".
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.batched import gram, largest, length, take, times, total, which
from torchsosp.feasible.iterate import Iterate, Residuals
from torchsosp.feasible.program import Model, Program
from torchsosp.linalg.symmetric import eigh


class Step(NamedTuple):
    u: Tensor
    slacks: Tensor
    multipliers: Tensor


class System:
    """The factored equations. `downhill` is a direction of negative curvature, or 0."""

    def __init__(self, program: Program, point: Iterate, model: Model, errors: Residuals) -> None:
        self.split, self.jacobian = program.split, model.slopes.jacobian
        self._errors, precision = errors, program.precision
        violation, squares = length(errors.primal / errors.units), errors.units.square()
        self.slacks, self.multipliers = point.slacks, point.multipliers[:, self.split :]
        # A step leaves about pull / ρ of the violation: a tenth, and less towards the end.
        share = (violation / errors.reach).clamp(precision.rounding, 0.1)
        self.penalty = (errors.pull + errors.force + errors.stiffness * violation) / share
        leak = violation / self.penalty * squares
        softness = leak + precision.regularization / errors.stiffness * squares
        self._ratios = self.slacks / self.multipliers
        self.weights = (pad(self._ratios, (self.split, 0)) + softness).reciprocal()
        self._primal = errors.primal - leak * point.multipliers - pad(self.slacks, (self.split, 0))

        matrix = gram(self.jacobian, self.weights).add_(model.hessian)
        epsilon = torch.finfo(matrix.dtype).eps
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        if not program.quadratic:  # a flat cost must not send the step to infinity
            diagonal += epsilon**0.75 * errors.stiffness
            diagonal += length(errors.dual).minimum(errors.force) / (1e3 * errors.reach)
        self._factor, failed = torch.linalg.cholesky_ex(matrix, upper=True)
        self.downhill = torch.zeros_like(point.u)
        if len(index := which(failed)):
            rounding = 8 * epsilon * largest(diagonal.abs())
            flat = rounding + precision.optimality * errors.stiffness
            self._correct_inertia(matrix[index], index, take(rounding, index), take(flat, index))

    def solve(self, dual: Tensor, pulls: Tensor) -> tuple[Tensor, Tensor]:
        """du and dλ, for H du + Jᵀdλ = -dual and dλ = D J du + pulls."""
        right = -(dual + times(self.jacobian.mT, pulls))[..., None]
        half = torch.linalg.solve_triangular(self._factor.mT, right, upper=False)
        du = torch.linalg.solve_triangular(self._factor, half, upper=True)[..., 0]
        return du, pulls + self.weights * times(self.jacobian, du)

    def step(self, targets: Tensor, escape: bool = False) -> Step:
        """Towards these products of slacks and multipliers. To `escape`, it leaves a saddle."""
        errors, centre = self._errors, targets / self.multipliers
        primal = self._primal + pad(centre, (self.split, 0))
        du, change = self.solve(errors.dual, self.weights * primal)
        if escape:
            sign = torch.where(total(du * self.downhill) < 0, -1.0, 1.0)
            more = sign * (0.1 * errors.reach - 10 * length(du)).relu() * self.downhill
            du, change = du + more, change + self.weights * times(self.jacobian, more)
        return Step(du, centre - self.slacks - self._ratios * change[:, self.split :], change)

    def room(self, step: Step, keep: Tensor | float) -> tuple[Tensor, Tensor]:
        """The longest steps, up to 1, that keep this share of each slack and each multiplier."""
        changes = step.slacks / self.slacks, step.multipliers[:, self.split :] / self.multipliers
        most = 1 - keep
        primal, dual = (most / largest(-change).clamp_min(most) for change in changes)
        return primal, dual

    def _correct_inertia(self, matrix: Tensor, at: Tensor, rounding: Tensor, flat: Tensor) -> None:
        """Shifts these samples' matrices, so that their lowest eigenvalue changes its sign."""
        values, vectors = eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
        lowest = values[:, :1]
        matrix.diagonal(dim1=1, dim2=2).add_(2 * lowest.abs() + rounding)
        self._factor[at] = torch.linalg.cholesky_ex(matrix, upper=True).L
        self.downhill[at] = vectors[..., 0] * (lowest < -flat)
