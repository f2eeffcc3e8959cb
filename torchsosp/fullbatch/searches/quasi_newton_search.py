"""Quasi-Newton steps, for long curved valleys in which exact curvature is not worth its price."""

from __future__ import annotations

import math

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.broyden import BroydenInverse
from torchsosp.fullbatch.searches.line_search import line_search
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING

_MISPREDICTED = 0.5  # a relative error in the decrease that shows the quadratic model to be poor
_FIRST_DIVISOR = 10  # the first inverse Hessian gives a step this much shorter than the exact one
_STEEP = 0.93  # of the linear decrease: above it, the line search extends the step
_WINDOW_DIVISOR = 10  # a window is the steps so far over this, so long runs average over more


class QuasiNewtonSearch(Search):
    """Begins with `exact`, and goes back to it for stalls, saddles and the last digits.

    Attributes:
        missed, wasted: the steps that the exact model did not predict, and their products.
        recent, earlier: the decrease in the present window of steps, and in the one before.
    """

    _saved = declare(
        "exact inverse missed wasted steps window_end recent earlier", reach="step_size"
    )

    def __init__(self, exact: Search) -> None:
        self.exact, self.inverse = exact, BroydenInverse()
        self.missed, self.wasted = 0, 0
        self.step_size = 0.0  # the last exact step's length over its gradient's
        self.steps, self.window_end = 0, 0
        self.recent, self.earlier = math.inf, math.inf

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        patient = self.missed < TUNING.patient_steps or self.wasted < TUNING.patient_products
        if probe is None and not patient and bool(model.gradient.any()):
            # One step's own prediction is unreliable here, so extrapolate the recent decrease.
            return Plan(
                TUNING.windows_left * (self.recent + self.earlier),
                math.nan,
                lambda: self._descend(model),
            )
        counts = model.problem.counts
        before, plan = counts.hessian_products, self.exact.plan(model, probe)

        def carry_out() -> Trial | None:
            trial = plan.carry_out()
            if trial is not None and trial.decrease > model.noise:
                self.step_size = float(trial.intended.norm()) / (
                    float(model.gradient.norm()) or 1.0
                )
                if abs(trial.decrease / plan.remaining - 1) > _MISPREDICTED:
                    self.missed += 1
                    self.wasted += counts.hessian_products - before
            return trial

        return plan._replace(carry_out=carry_out)

    def begin_subproblem(self) -> None:
        self.missed, self.wasted = 0, 0
        self.recent = math.inf

    @property
    def uses_quasi_newton(self) -> bool:
        return self.steps > 0

    def forget_scale(self) -> None:
        self.exact.forget_scale()

    def figures(self) -> dict[str, float]:
        return self.exact.figures()

    def _descend(self, first: LocalModel) -> Trial | None:
        inverse, model, last = self.inverse, first, None
        if inverse.core is None:
            inverse.restart(model.gradient, self.step_size / _FIRST_DIVISOR)
        inverse.make_room()
        gradient, total = inverse.coordinates(model.gradient), 0.0
        for _ in range(TUNING.valley_updates):
            step = inverse.step(gradient)
            trial, length = line_search(
                model, inverse.expanded(step), -float(gradient @ step), _STEEP
            )
            if trial is None:
                break
            model, last, total = model.at(trial), trial, total + trial.decrease
            before, gradient = gradient, inverse.coordinates(model.gradient)
            inverse.learn(step, length, before, gradient)
        self._record(total)
        if last is None or total <= first.noise:
            self.begin_subproblem()
            self.inverse.core = None
            return self.exact.plan(first, None).carry_out() if last is None else last
        return last._replace(
            decrease=total, intended=last.evaluation.point - first.evaluation.point
        )

    def _record(self, decrease: float) -> None:
        self.steps, self.recent = self.steps + 1, self.recent + decrease
        if self.steps >= self.window_end:
            self.earlier, self.recent = self.recent, 0.0
            self.window_end = self.steps + 1 + self.steps // _WINDOW_DIVISOR
