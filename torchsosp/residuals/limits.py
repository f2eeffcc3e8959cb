"""Which batches a Gauss-Newton step can take, whole or in part."""

from __future__ import annotations

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.row_block import MOST_NUMBERS
from torchsosp.method import Settings
from torchsosp.residuals.tuning import TUNING, Tuning

TOO_LARGE = "the Jacobian of the residuals is too large to hold"


def obstacle(
    problem: Problem, settings: Settings, at: Evaluation, tuning: Tuning = TUNING
) -> str | None:
    """Why the step cannot be taken on this batch."""
    layout, size = problem.layout, problem.parameters.size
    if layout.matrices or layout.priced:
        return "a constraint is semidefinite or has a price"
    if settings.decoupled_decay:
        return "a decoupled weight decay is no part of the loss that they model"
    rows = at.residual_count + layout.size
    if selects(problem, at, tuning):
        rows = TUNING.selected + layout.size
    if min(rows, size) > TUNING.dense_side or (problem.region and rows * size > MOST_NUMBERS):
        return TOO_LARGE
    return None


def selects(problem: Problem, at: Evaluation, tuning: Tuning) -> bool:
    """Whether the step takes only some rows: all would not fit, in the Gram matrix or in J."""
    rows, size = at.residual_count + problem.layout.size, problem.parameters.size
    crowded = min(rows, size) > TUNING.dense_side or (size < rows and rows * size > MOST_NUMBERS)
    return crowded and TUNING.selected < at.residual_count <= tuning.most_selected_from
