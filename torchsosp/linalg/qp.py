"""The quadratic program  min g'd + |d|^2 / 2  subject to  c + A d  in a cone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm
from torchsosp.linalg.linear_map import Face, LinearMap

_MAX_UPDATES = 40
_MAX_NEWTON_STEPS = 50


class Projection(NamedTuple):
    """The minimizer d = -(g + A'y), its multipliers y, and how far c + A d is from optimal.

    `residual` measures violation and complementarity together. It is at the level of rounding
    unless the constraints are inconsistent or the map's budget ran out.
    """

    step: Tensor
    multipliers: Tensor
    residual: float


def solve_projection(
    gradient: Tensor,
    values: Tensor,
    jacobian: LinearMap,
    project: Matvec,
    start: Tensor | None = None,
    face_at: Callable[[Tensor], Face] | None = None,
) -> Projection:
    """Project -g onto the linearized constraints. With g = 0 this is the least feasible move.

    The method of multipliers, with semismooth Newton steps inside. It needs no independent rows,
    and changes any number of active constraints in one step.

    Args:
        gradient: g.
        values: c.
        jacobian: A.
        project: the projection onto the multipliers' cone, the polar of the constraints' cone.
        start: a guess of the multipliers.
        face_at: the derivative of `project`, unless that keeps or zeroes each entry.
    """
    multipliers = torch.zeros_like(values) if start is None else project(start)
    step = torch.zeros_like(gradient)
    scale = norm(gradient) + norm(project(values))
    # A projection by eigenvectors rounds more. Stiffening past that would amplify the rounding.
    attainable = jacobian.epsilon * scale * (0.25 if face_at is None else len(values) ** 0.5)
    stiffness, residual = 1.0, math.inf
    for _ in range(_MAX_UPDATES):
        stiffest = stiffness == jacobian.max_stiffness
        stiffness = min(30 * stiffness, jacobian.max_stiffness)
        inner = _Subproblem(gradient, values, jacobian, project, multipliers, stiffness, step)
        inner.minimize(jacobian.epsilon * scale, face_at)
        step, multipliers = inner.step, inner.multipliers
        previous, residual = residual, inner.residual
        solved = residual <= attainable
        if solved or jacobian.exhausted or (stiffest and residual > 0.8 * previous):
            break
    return Projection(-(gradient + jacobian.transposed(multipliers)), multipliers, residual)


class _Subproblem:
    """min g'd + |d|^2 / 2 + |project(z)|^2 / (2 stiffness),  z = y + stiffness (c + A d).

    z is updated rather than recomputed: the stiffness would amplify fresh rounding errors.
    """

    def __init__(
        self,
        gradient: Tensor,
        values: Tensor,
        jacobian: LinearMap,
        project: Matvec,
        multipliers: Tensor,
        stiffness: float,
        step: Tensor,
    ) -> None:
        self._gradient, self._jacobian, self._project = gradient, jacobian, project
        self._center, self._stiffness = multipliers, stiffness
        self._shifted = multipliers + stiffness * (values + jacobian.apply(step))
        self.step = step
        self.multipliers = project(self._shifted)

    @property
    def residual(self) -> float:
        return norm(self.multipliers - self._center) / self._stiffness

    def minimize(self, rounding: float, face_at: Callable[[Tensor], Face] | None) -> None:
        jacobian, error, rows = self._jacobian, math.inf, None
        # On one face of a polyhedral cone the problem is quadratic, so slow progress is rounding.
        patience = 0.7 if face_at is None else 0.99
        for _ in range(_MAX_NEWTON_STEPS):
            slope = self._gradient + self.step + jacobian.transposed(self.multipliers)
            face = face_at(self._shifted) if face_at else Face(self.multipliers == self._shifted)
            settled = rows is not None and torch.equal(face.rows, rows)
            previous, error, rows = error, norm(slope), face.rows
            target = max(rounding, 0.1 * self.residual)
            if error <= target or jacobian.exhausted or (settled and error > patience * previous):
                return
            # Solving accurately pays only once the active rows have stopped changing.
            accuracy = jacobian.epsilon**0.5 if settled else 1e-2
            target = max(target / 2, min(accuracy, 0.1) * error)
            direction = jacobian.solve_stiff(face, self._stiffness, -slope, target)
            change = jacobian.apply(direction)
            length = self._line_search(slope, direction, change)
            self.step = self.step + length * direction
            self._shifted = self._shifted + length * self._stiffness * change
            self.multipliers = self._project(self._shifted)

    def _line_search(self, slope: Tensor, direction: Tensor, change: Tensor) -> float:
        """Bisect the derivative, ending just past its zero so that a kink there is crossed."""
        scale = norm(direction) or 1.0
        initial, change = float(slope @ (direction / scale)), change / scale

        def derivative(length: float) -> float:
            moved = self._project(self._shifted + length * self._stiffness * scale * change)
            return initial + length * scale + float((moved - self.multipliers) @ change)

        low, high, overshoot = 0.0, 1.0, derivative(1.0)
        for _ in range(60):
            if overshoot <= -0.1 * initial and (high == 1 or low >= high / 2):
                break
            middle = (low + high) / 2
            value = derivative(middle)
            if value < 0:
                low = middle
            else:
                high, overshoot = middle, value
        return high
