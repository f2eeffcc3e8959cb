"""Multipliers, the first-order conditions that they meet, and the active constraints."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.boundary import Boundary
from torchsosp.certificate.linearization import Linearization
from torchsosp.linalg.basis import norm

# How many rounding errors of the terms that cancel are forgiven.
_ROUNDINGS = 4
_ROUGHLY, _FITTING_PRODUCTS = 1e-6, 200


class Estimate(NamedTuple):
    """Multipliers in the user's units, and the first-order residuals that they leave."""

    multipliers: Tensor
    gradient: Tensor  # of the Lagrangian, without the sets' normal
    stationarity: float
    complementarity: float
    error: float  # the larger of the two, after the allowance for rounding


class FirstOrder:
    """The first-order conditions at a point. Any multipliers that meet them are a proof.

    They must hold to `tol` times `unit`.
    """

    def __init__(
        self, linear: Linearization, boundary: Boundary, tol: float, unit: float = 1.0
    ) -> None:
        self._linear, self._boundary, self._tol, self._unit = linear, boundary, tol * unit, unit
        self._gradient = linear.evaluation.gradient(torch.zeros_like(linear.evaluation.values))
        self._slope = linear.norm.pull(self._gradient)
        self._blur = _ROUNDINGS * linear.layout.pooled(linear.resolution())
        # Without their violation the linearized constraints are consistent: d = 0 meets them.
        self._slack = linear.values - linear.layout.excess(linear.values)

    def estimate(self, guess: Tensor | None) -> Estimate:
        """The first multipliers found that pass, or else the best."""
        best = None
        for forces in self._candidates(guess):
            estimate = self._measure(forces)
            if best is None or estimate.error < best.error:
                best = estimate
            if best.error <= self._tol:
                break
        assert best is not None
        return best

    def active(self, estimate: Estimate) -> tuple[Tensor, Tensor]:
        """Masks of the active constraints, and of those among them that bear a force.

        An inequality is active if its boundary is within `tol`, or within sqrt(tol) and nearer
        than its force is large, as on the path of an interior-point method. Both are distances
        in the parameters, so tiny units do not make a distant constraint active.
        """
        linear, tol = self._linear, self._tol
        forces = linear.forces(estimate.multipliers)
        near = -self._slack <= forces.clamp(tol, max(tol, math.sqrt(tol))) + self._blur
        active = linear.seen & near
        idle = forces <= tol + _ROUNDINGS * linear.epsilon * norm(self._gradient)
        loaded = active & ~(linear.layout.bounded & idle)
        # A matrix is active in the entries between any two of its active eigenvectors.
        return linear.frame.paired(active, torch.logical_and), linear.frame.paired(
            loaded, torch.logical_and
        )

    def _candidates(self, guess: Tensor | None) -> Iterator[Tensor]:
        linear, zero = self._linear, torch.zeros_like(self._slack)
        if not len(zero):
            yield zero
            return
        start = None
        if guess is not None:
            guess = linear.layout.pad(guess).to(self._gradient)
            start = linear.forces(linear.layout.project(guess))
            start = start if self._measurable(start) else None
        forces = linear.project(self._slope, self._slack, start).multipliers
        yield forces if self._measurable(forces) else zero
        # That program leaves a residual as large as the slacks, although a slack only has to be
        # small in its product with the force. Solve again without those that are.
        tight = (forces != 0) & ((forces * self._slack).abs() <= self._tol + forces * self._blur)
        if bool(self._slack[tight].any()) and self._measurable(forces):
            forces = linear.project(self._slope, self._slack * ~tight, forces).multipliers
            if self._measurable(forces):
                yield forces
        if start is not None:
            yield start

    def _measurable(self, forces: Tensor) -> bool:
        """False for huge forces that cancel, whose rounding errors would drown the loss."""
        epsilon = self._linear.epsilon
        return epsilon * norm(forces) <= self._tol + math.sqrt(epsilon) * norm(self._gradient)

    def _measure(self, forces: Tensor) -> Estimate:
        linear = self._linear
        multipliers = linear.layout.affordable(linear.multipliers(forces))
        # From autograd and in the user's units, so that no error of the solver can hide.
        reaction = linear.evaluation.vjp(multipliers)
        gradient = self._gradient + reaction
        allowance = _ROUNDINGS * linear.epsilon * (self._gradient.abs() + reaction.abs())
        complementarity = excess = 0.0
        bounded = linear.layout.bounded
        if linear.layout.complexity:
            products = (forces * linear.values)[bounded].abs()
            complementarity = float(products.max())
            excess = float((products - (forces * self._blur)[bounded]).max())
        estimates = []
        for support in self._boundary.supports(gradient, _ROUNDINGS, self._unit):
            residual = gradient + support.normal
            error = max(norm((residual.abs() - allowance).clamp_min(0)), excess, support.excess)
            gap = max(complementarity, support.gap)
            estimates.append(Estimate(multipliers, gradient, norm(residual), gap, error))
            if error <= self._tol:
                break
        return min(estimates, key=lambda estimate: estimate.error)


def fitted_multipliers(problem: Problem, evaluation: Evaluation) -> Tensor:
    """By least squares, if they cancel most of the gradient, as near a solution. Otherwise 0."""
    boundary = Boundary(problem, evaluation.point, _ROUGHLY)
    linear = Linearization(problem, evaluation, _FITTING_PRODUCTS, norm=boundary.face_norm())
    slope = linear.norm.pull(evaluation.gradient(torch.zeros_like(evaluation.values)))
    slack = linear.values - linear.layout.excess(linear.values)
    fit = linear.project(slope, slack * (slack.abs() > _ROUGHLY**0.5))
    good = norm(fit.step) <= 0.1 * norm(slope) and norm(fit.multipliers) <= 1e3 * norm(slope)
    return linear.layout.affordable(linear.multipliers(fit.multipliers * good))
