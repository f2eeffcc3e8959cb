"""Gradient steps in the barrier's norm, with an adaptive Lipschitz estimate."""

from __future__ import annotations

import math

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING

_MAX_TRIALS = 40
_UNSEEN = 10  # the decrease left over one step's, which sees only the stiffest directions
_SUFFICIENT = 1e-2  # of the predicted decrease: lenient, so that long secant steps pass
_MOST_FALL, _MOST_RISE = 100, 4  # of L in one step, as a secant sees only one direction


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
        remaining = _UNSEEN * float(model.gradient.square().sum()) / self.lipschitz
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
            passes = trial is not None and trial.decrease >= _SUFFICIENT * trial.predicted
            if trial is not None and passes and model.gradient_at(trial) is not None:
                # The secant's curvature, as Barzilai and Borwein use it, is the next estimate.
                move, none = trial.evaluation.point - start.point, start.values
                change = trial.evaluation.gradient(none) - start.gradient(none)
                secant = float(change @ move) / (float(move @ move) or 1.0)
                self.lipschitz = min(
                    max(secant, lipschitz / _MOST_FALL, TUNING.least_weight), _MOST_RISE * lipschitz
                )
                return trial
            lipschitz *= 2
        return None
