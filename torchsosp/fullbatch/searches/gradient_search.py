"""Gradient steps in the barrier's norm, with an adaptive Lipschitz estimate."""

from __future__ import annotations

import math

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.search import Plan, Probe, Search

_MAX_TRIALS = 40


class GradientSearch(Search):
    """The norm is that of L I + μ ∇²barrier, in which the gradient over L is Newton's step."""

    uses_hessian = False
    _saved = declare("lipschitz")

    def __init__(self) -> None:
        self.lipschitz = 0.0

    def curvature(self, typical: float) -> float:
        self.lipschitz = self.lipschitz or typical
        return self.lipschitz

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        # One gradient step sees only the stiffest part of what is left.
        remaining = 10 * float(model.gradient.square().sum()) / self.lipschitz
        return Plan(remaining, math.nan, lambda: self._carry_out(model))

    def figures(self) -> dict[str, float]:
        return {"lipschitz": self.lipschitz}

    def _carry_out(self, model: LocalModel) -> Trial | None:
        lipschitz, start = self.lipschitz, model.evaluation
        for _ in range(_MAX_TRIALS):
            step = -model.gradient / lipschitz
            if model.is_negligible(step):
                break
            trial = model.attempt(step, -float(model.gradient @ step) / 2, by_hessian=False)
            passes = trial is not None and trial.decrease >= 1e-2 * trial.predicted
            if trial is not None and passes and model.gradient_at(trial) is not None:
                # The secant's curvature, as Barzilai and Borwein use it, is the next estimate.
                move, none = trial.evaluation.point - start.point, start.values
                change = trial.evaluation.gradient(none) - start.gradient(none)
                secant = float(change @ move) / (float(move @ move) or 1.0)
                self.lipschitz = min(max(secant, lipschitz / 100, 1e-100), 4 * lipschitz)
                return trial
            lipschitz *= 2
        return None
