"""The sets' part in a certificate: their normal cones, and the curvature of their boundaries."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.sets.curvature import block_sum
from torchsosp.sets.geometry import RegionNorm


class Support(NamedTuple):
    """A normal n of the sets at a point z near x."""

    normal: Tensor
    gap: float  # the largest nᵀ(z − x) of a block: its complementarity
    excess: float  # the same after the allowance for rounding


class Boundary:
    """The sets near a point, which may lie on their boundary or outside."""

    def __init__(self, problem: Problem, point: Tensor, tol: float) -> None:
        self._region, self._point = problem.region, point
        self._epsilon = problem.parameters.epsilon
        self._tol = max(tol, 1e-12)
        self.violations: dict[str, float] = {}
        for piece in self._region.outside(point):
            for name, distance in piece.distances(point):
                self.violations[name] = max(distance, self.violations.get(name, 0.0))
        self._inside = self._region.entered(point, depth=self._tol / 100)
        self._geometry = self._region.geometry(self._inside)

    def face_norm(self) -> RegionNorm:
        """Euclidean, but for directions that meet the boundary well within sqrt(tol)."""
        return self._geometry.norm(1.0, self._tol)

    def local_norm(self) -> RegionNorm:
        return self._geometry.norm()

    def supports(self, gradient: Tensor, roundings: float, unit: float = 1.0) -> Iterator[Support]:
        """Normals that cancel as much of `gradient` as a short and a long projected step allow.

        Any of them is a proof, as z is in the sets and n is normal to them there. `unit` is the
        gradient's, if it is below 1.
        """
        if not self._region:
            return iter([Support(torch.zeros_like(gradient), 0.0, 0.0)])
        lengths = 1 / unit, self._tol**-0.5 / unit
        return (self._support(gradient, length, roundings) for length in lengths)

    def curved(self, gradient: Tensor) -> tuple[Matvec, RegionNorm]:
        """What the boundary adds to the Lagrangian's Hessian, and a norm that keeps it bounded.

        At the centre z of the projected step, −gradient is weight × ∇barrier(z). So weight ×
        ∇²barrier(z) is the active boundary's curvature along it, and huge across it.
        """
        target = self._point - gradient
        centre, weight = self._region.central(target, self._inside, max(self._tol**2, 1e-11))
        geometry = self._region.geometry(centre)
        return lambda move: weight * geometry.times(move), geometry.norm(1.0, weight)

    def _support(self, gradient: Tensor, length: float, roundings: float) -> Support:
        target = self._point - length * gradient
        nearest = self._region.projected(target, self._inside)
        normal = (target - nearest) / length
        gaps = normal * (nearest - self._point)
        blur = roundings * self._epsilon * normal.abs() * (self._point.abs() + nearest.abs())
        gap = excess = 0.0
        for piece in self._region.pieces:
            blocks = block_sum(piece.of(gaps), piece.sets.dims)
            gap = max(gap, float(blocks.max()))
            excess = max(excess, float((blocks - block_sum(piece.of(blur), piece.sets.dims)).max()))
        return Support(normal, gap, excess if math.isfinite(float(normal.sum())) else math.inf)
