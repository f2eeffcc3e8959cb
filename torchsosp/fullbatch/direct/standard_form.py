"""A problem in standard form: minimize f(w) subject to C(w) = 0 and bounds, in its own units.

w holds the free parameters, and then a slack for each inequality.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg import Array, to_array
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.saddle_point import DEPENDENCE, SaddlePoint
from torchsosp.linalg.sparse_map import as_tensor


class NotSparse(Exception):
    """A derivative has too many entries."""


class Iterate(NamedTuple):
    evaluation: Evaluation
    slacks: Array
    loss: float
    residuals: Array  # C
    gaps: Array  # a row for the lower and one for the upper bounds; infinite where there is none

    @property
    def violation(self) -> float:
        return float(np.abs(self.residuals).sum())

    def barrier_loss(self, weight: float) -> float:
        return self.loss - weight * float(np.log(self.gaps[np.isfinite(self.gaps)]).sum())

    def to_boundary(self, step: Array, fraction: float) -> float:
        """The share of `step`, up to 1, that closes no gap by more than `fraction`."""
        return to_boundary(self.gaps, np.stack([step, -step]), fraction)


def to_boundary(positive: Array, change: Array, fraction: float) -> float:
    falling = change < 0
    return float(np.min(-fraction * positive[falling] / change[falling], initial=1.0))


class NewtonSystem:
    """[H + diag(d) Jᵀ; J 0] in w, with the slacks eliminated. `hessian` leaves them out."""

    def __init__(
        self, hessian: sparse.csr_array, diagonal: Array, jacobian: sparse.csr_array
    ) -> None:
        self._size = size = hessian.shape[0]
        self._slacks, self._give = jacobian[:, size:], 1 / diagonal[size:]
        delta = self._slacks @ self._give
        self._system = SaddlePoint(
            hessian + sparse.diags(diagonal[:size]),
            jacobian[:, :size],
            np.where(delta > 0, delta, DEPENDENCE),
        )
        self.is_convex = self._system.is_convex

    def solve(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        own, slack = upper[: self._size], upper[self._size :]
        step, duals = self._system.solve(own, lower - self._slacks @ (self._give * slack))
        return np.concatenate([step, self._give * (slack - self._slacks.T @ duals)]), duals


class Program:
    """`scales` multiply the loss, and then each constraint entry."""

    def __init__(self, problem: Problem, point: Tensor, scales: Array, dense: bool) -> None:
        self._problem, self._dense = problem, dense
        self._loss_scale, self._row_scales = float(scales[0]), scales[1:]
        self._free = np.flatnonzero(to_array(problem.region.tangent(torch.ones_like(point))))
        self.inequalities = np.flatnonzero(to_array(problem.layout.inequality))

    def at(self, evaluation: Evaluation, slacks: Array) -> Iterate:
        residuals = self._row_scales * to_array(evaluation.values)
        residuals[self.inequalities] += slacks
        gaps = to_array(self._problem.region.gaps(evaluation.point))[:, self._free]
        gaps = np.hstack([gaps, np.stack([slacks, np.full_like(slacks, np.inf)])])
        return Iterate(
            evaluation, slacks, self._loss_scale * float(evaluation.loss), residuals, gaps
        )

    def moved(self, start: Iterate, step: Array) -> Iterate | None:
        """None where the closure is undefined."""
        point, move = start.evaluation.point, np.zeros(len(start.evaluation.point))
        move[self._free] = step[: len(self._free)]
        evaluation = self._problem.trial(self._problem.region.landed(point, as_tensor(move, point)))
        if evaluation is None or len(evaluation.values) != len(self._row_scales):
            return None
        return self.at(evaluation, start.slacks + step[len(self._free) :])

    def direction(self, move: Tensor) -> Array:
        return np.concatenate([to_array(move)[self._free], np.zeros(len(self.inequalities))])

    def gradient(self, at: Iterate) -> Array:
        return self._loss_scale * self.direction(at.evaluation.loss_gradient)

    def jacobian(self, at: Iterate) -> sparse.csr_array:
        rows = sparse.diags(self._row_scales) @ raw_jacobian(
            self._problem, at.evaluation, self._dense
        )
        slacks = sparse.eye(len(self._row_scales), format="csc")[:, self.inequalities]
        return sparse.csr_array(sparse.hstack([rows[:, self._free], slacks]))

    def hessian(self, at: Iterate, duals: Array) -> sparse.csr_array:
        """Of the Lagrangian, in the free parameters."""
        evaluation, multipliers = at.evaluation, self.multipliers(at, duals)
        if self._dense:
            found = sparse.csr_array(to_array(evaluation.dense_hessian(multipliers)))
        elif (found := self._problem.structure.hessian(evaluation, multipliers)) is None:
            raise NotSparse
        return self._loss_scale / 2 * (found + found.T)[self._free][:, self._free]

    def multipliers(self, at: Iterate, duals: Array) -> Tensor:
        """In the user's units."""
        return as_tensor(duals * self._row_scales / self._loss_scale, at.evaluation.values)


def raw_jacobian(problem: Problem, evaluation: Evaluation, dense: bool) -> sparse.csr_array:
    if dense:
        return sparse.csr_array(to_array(evaluation.jacobian()))
    if (found := problem.structure.jacobian(evaluation)) is None:
        raise NotSparse
    return found


def measured_scales(problem: Problem, evaluation: Evaluation, dense: bool) -> Array:
    """Factors that scale the loss gradient's 1-norm, and each Jacobian row's maximum, to 1."""
    slope = evaluation.loss_gradient.abs().sum()
    jacobian = abs(raw_jacobian(problem, evaluation, dense))
    rows = jacobian.max(axis=1).toarray().ravel() if jacobian.shape[0] else []
    # Where a gradient happens to vanish, the value says more.
    sizes = np.abs(np.concatenate([[0.0], to_array(evaluation.values)]))
    length = length_scale(evaluation.point)
    largest = np.maximum(np.concatenate([[float(slope)], rows]), sizes / length / TUNING.farthest)
    return np.asarray(1 / np.where(largest > 0, largest, 1))
