"""Quasi-Newton steps, for long curved valleys in which exact curvature is not worth its price."""

from __future__ import annotations

import math

from torchsosp.norms.quasi_newton import BroydenInverse
from torchsosp.optim.fullbatch.line_search import line_search
from torchsosp.optim.fullbatch.model import LocalModel, Trial
from torchsosp.optim.fullbatch.search import Plan, Probe, Search

_PATIENCE = 60  # Hessian products spent on steps that the quadratic model did not predict
_UPDATES_A_STEP = 8


class QuasiNewtonSearch(Search):
    """Begins with `exact`, and goes back to it for stalls, saddles and the last digits.

    Attributes:
        wasted: the products counted against `_PATIENCE`.
        recent, earlier: the decrease in the present window of steps, and in the one before.
    """

    def __init__(self, exact: Search) -> None:
        self.exact, self.inverse = exact, BroydenInverse()
        self.wasted = 0
        self.reach = 0.0  # the last exact step's length over its gradient's
        self.steps, self.window_end = 0, 0
        self.recent, self.earlier = math.inf, math.inf

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        if probe is None and self.wasted >= _PATIENCE and bool(model.gradient.any()):
            # One step's own promise says little here, so let the recent decrease speak.
            return Plan(self.recent + self.earlier, math.nan, lambda: self._descend(model))
        counts = model.problem.counts
        before, plan = counts.hessian_products, self.exact.plan(model, probe)

        def carry_out() -> Trial | None:
            trial = plan.carry_out()
            if trial is not None and trial.decrease > model.noise:
                self.reach = float(trial.intended.norm()) / (float(model.gradient.norm()) or 1.0)
                if abs(trial.decrease / plan.promise - 1) > 0.5:
                    self.wasted += counts.hessian_products - before
            return trial

        return plan._replace(carry_out=carry_out)

    def figures(self) -> dict[str, float]:
        return self.exact.figures()

    def _descend(self, first: LocalModel) -> Trial | None:
        inverse, model, last = self.inverse, first, None
        if inverse.core is None:
            inverse.restart(model.gradient, self.reach / 10)
        inverse.make_room()
        gradient, total = inverse.coordinates(model.gradient), 0.0
        for _ in range(_UPDATES_A_STEP):
            step = inverse.step(gradient)
            trial, length = line_search(
                model, inverse.expanded(step), -float(gradient @ step), 0.93
            )
            if trial is None:
                break
            model, last, total = model.at(trial), trial, total + trial.decrease
            before, gradient = gradient, inverse.coordinates(model.gradient)
            inverse.learn(step, length, before, gradient)
        self._record(total)
        if last is None or total <= first.noise:
            self.wasted, self.inverse.core = 0, None
            return self.exact.plan(first, None).carry_out() if last is None else last
        return last._replace(
            decrease=total, intended=last.evaluation.point - first.evaluation.point
        )

    def _record(self, decrease: float) -> None:
        self.steps, self.recent = self.steps + 1, self.recent + decrease
        if self.steps >= self.window_end:
            self.earlier, self.recent = self.recent, 0.0
            self.window_end = self.steps + 1 + self.steps // 10
