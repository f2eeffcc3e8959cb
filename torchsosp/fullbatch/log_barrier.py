"""A logarithmic barrier on the constraints themselves, for iterates that never violate them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.matrices import replaced
from torchsosp.fullbatch.merit import Merit, Terms
from torchsosp.fullbatch.outer_loop import OuterLoop
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.symmetric import symmetrized

_DUAL_FLOOR = 1e-6  # of μ X⁻¹: added in each step, so that Z never becomes singular


@dataclass(frozen=True)
class LogBarrier(Merit):
    """−weight log det X + ⟨tilt, X⟩, where X = −c and a scalar is a matrix of order 1.

    With `duals` Z, the second derivative is the primal-dual sym(X⁻¹ Δ Z).
    """

    layout: Layout
    seen: Tensor
    weight: float
    duals: Tensor | None = None
    tilt: Tensor | float = 0.0

    def terms(self, values: Tensor) -> Terms:
        slack = self.slack(values)
        value = float(-self.weight * log_det(self.layout, slack) + (self.tilt * slack).sum())
        reciprocal = inverse(self.layout, slack) * self.seen
        central = self.weight * reciprocal
        duals = central if self.duals is None else self.duals
        return Terms(
            value,
            central - self.tilt,
            lambda change: sandwich(self.layout, reciprocal, change, duals),
            self.duals,
        )

    def room(self, evaluation: Evaluation, move: Tensor) -> float:
        slack, change = self.slack(evaluation.values), -evaluation.jvp(move)
        return float(_to_boundary(self.layout, slack, change).min()) if len(slack) else 1.0

    def slack(self, values: Tensor) -> Tensor:
        """X, with the identity standing in for what the closure did not see."""
        return torch.where(self.seen, -values, self.layout.bounded.to(values))


class InteriorLoop(OuterLoop):
    """Dual matrices Z that follow Newton's method on X Z = μ I. If `primal`, Z is μ X⁻¹."""

    _saved = declare("duals")

    def __init__(self, primal: bool) -> None:
        super().__init__()
        self._primal = primal
        self.duals: Tensor | None = None

    def merit(self, problem: Problem, evaluation: Evaluation, barrier_weight: float) -> LogBarrier:
        merit = LogBarrier(problem.layout, evaluation.weight > 0, barrier_weight)
        if self.duals is None or len(self.duals) != problem.layout.size:
            self.duals = merit.terms(evaluation.values).multipliers
        return LogBarrier(problem.layout, merit.seen, barrier_weight, self.duals)

    def follow(self, merit: Merit, start: Evaluation, end: Evaluation, move: Tensor) -> None:
        assert isinstance(merit, LogBarrier) and self.duals is not None
        if self._primal or not bool(merit.seen.all()):
            self.duals = merit.terms(end.values).multipliers
            return
        terms = merit.terms(start.values)
        change = terms.multipliers + terms.stiffness(start.jvp(move)) - self.duals
        floor = _DUAL_FLOOR * merit.terms(end.values).multipliers
        self.duals = self.duals + _to_boundary(merit.layout, self.duals, change) * change + floor


def eigenvalues(layout: Layout, flat: Tensor) -> Tensor:
    return layout.frame(flat).diagonalized[layout.bounded]


def log_det(layout: Layout, flat: Tensor) -> Tensor:
    """Minus infinity unless all is positive definite."""
    return eigenvalues(layout, flat).clamp_min(0).log().sum()


def inverse(layout: Layout, flat: Tensor, power: float = 1.0) -> Tensor:
    frame = layout.frame(flat)
    return frame.back(torch.where(layout.bounded, frame.diagonalized.pow(-power), 0))


def sandwich(layout: Layout, left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """sym(left middle right) in each matrix, and the plain product elsewhere."""
    return replaced(
        left * middle * right,
        layout.matrices,
        lambda _, g: symmetrized(g.of(left) @ symmetrized(g.of(middle)) @ g.of(right)),
    )


def _to_boundary(layout: Layout, positive: Tensor, change: Tensor) -> Tensor:
    """For each block, the share of `change` up to 1 that leaves it well positive definite."""
    root = inverse(layout, positive, 0.5)
    limit = torch.finfo(change.dtype).max ** (1 / 3)  # its square must not overflow
    relative = sandwich(layout, root, change, root).nan_to_num(-math.inf).clamp(-limit, limit)
    fall = layout.pooled(-layout.frame(relative).diagonalized)
    return TUNING.to_boundary / fall.clamp_min(TUNING.to_boundary)
