"""The units of a problem, measured so that no method depends on the user's choice of them."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.row_norms import estimated_row_norms

_EXACT_ROWS, _EXACT_NUMBERS = 64, 2**22  # the largest Jacobian that is worth forming for its norms
_POWER_ITERATIONS = 4  # only the eigenvalue's order of magnitude matters
_MANY_INEQUALITIES = 100  # beyond so many, the penalty on each starts weaker


def loss_curvature(
    problem: Problem, evaluation: Evaluation, multipliers: Tensor, use_hessian: bool
) -> float:
    """The Lagrangian's curvature in a random direction, and at least |∇f| / length scale."""
    slope = float(evaluation.loss_gradient.norm())
    # Many inequalities share the slope, and a needlessly stiff penalty sharpens all their kinks.
    slope /= max(1.0, problem.layout.complexity / _MANY_INEQUALITIES) ** 0.5
    curvature = 0.0
    if use_hessian:
        probe = problem.random(len(evaluation.point))
        curvature = float(evaluation.hessian(multipliers)(probe).norm() / probe.norm())
    return max(slope / length_scale(evaluation.point), curvature)


def row_norms(problem: Problem, evaluation: Evaluation) -> Tensor:
    """The length of each constraint entry's gradient: exact for few, estimated for many."""
    rows, size = len(evaluation.values), len(evaluation.point)
    if rows <= _EXACT_ROWS and rows * size <= _EXACT_NUMBERS:
        return evaluation.jacobian().norm(dim=1)
    return estimated_row_norms(evaluation.jvp, lambda: problem.random(size))


def constraint_units(problem: Problem, evaluation: Evaluation) -> Tensor:
    """Dividing a value by its unit gives about the distance to where it is met; 0 if unknown."""
    # The second term stands in where the gradient happens to vanish.
    by_value = evaluation.values.abs() / (TUNING.farthest * length_scale(evaluation.point))
    return problem.layout.pooled(torch.maximum(row_norms(problem, evaluation), by_value))


def overlap(problem: Problem, evaluation: Evaluation, units: Tensor) -> float:
    """How many equalities are aligned: the top eigenvalue of their normalized JJᵀ.

    A network's values at many points move together, and so their penalties add up.
    """
    factors = problem.layout.equality / units
    if problem.layout.equality.sum() <= _EXACT_ROWS / 2:
        return 1.0
    mode, size = problem.random(len(units)), 1.0
    for _ in range(_POWER_ITERATIONS):
        mode = factors * evaluation.jvp(
            evaluation.vjp(factors * mode / (float(mode.norm()) or 1.0))
        )
        size = float(mode.norm())
    return max(1.0, size)
