"""Capped-CG steps with a damping that adapts, and a line search."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.line_search import line_search
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.linalg.lanczos import lowest_eigenpair

_MAX_PRODUCTS, _PROBED = 250, 30


class NewtonCGSearch(Search):
    """The damping is √(weight ‖g‖), which makes the step resemble a cubic-regularized one."""

    _saved = declare("weight", reach="last_length")

    def __init__(self) -> None:
        self.weight = 0.0
        self.last_length = 0.0  # the last step's length

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        gradient, slope = model.gradient, float(model.gradient.norm())
        self.last_length = self.last_length or length_scale(model.evaluation.point)
        self.weight = self.weight or slope / self.last_length**2 / 16
        if probe is not None:
            pair = lowest_eigenpair(model.product, probe.start, 2 * probe.threshold, 0.1, _PROBED)
            if pair.value < -probe.threshold:
                self.last_length = max(
                    self.last_length, 1e-2 * length_scale(model.evaluation.point)
                )
                return self._along_curvature(model, pair.vector, pair.value, 0 * gradient)
        if not slope * self.weight:
            return Plan(0.0, 0.0, lambda: None)
        damping = math.sqrt(self.weight * slope)
        found = capped_cg(
            model.product,
            gradient,
            damping,
            relative_residual=TUNING.cg_residual,
            max_products=_MAX_PRODUCTS,
        )
        if found.kind == "negative_curvature":
            return self._along_curvature(model, found.vector, found.curvature, found.iterate)
        step = found.vector
        bend = found.curvature * float(step @ step)
        remaining = -float(gradient @ step) - bend / 2
        damped = damping > 0.02 * found.curvature
        remaining *= 4 if damping > found.curvature else 1
        return Plan(remaining, found.curvature, lambda: self._carry_out(model, step, bend, damped))

    def forget_scale(self) -> None:
        self.weight = self.last_length = 0.0

    def figures(self) -> dict[str, float]:
        return {"cubic_weight": self.weight}

    def _along_curvature(
        self, model: LocalModel, direction: Tensor, curvature: float, iterate: Tensor
    ) -> Plan:
        length = max(self.last_length, float(iterate.norm())) / float(direction.norm())
        sign = -1.0 if float(direction @ model.gradient) > 0 else 1.0
        step = torch.add(iterate, direction, alpha=sign * length)
        bend = float(step @ model.product(step))
        remaining = -float(model.gradient @ step) - min(bend, 0) / 2
        return Plan(remaining, curvature, lambda: self._carry_out(model, step, bend, True))

    def _carry_out(
        self, model: LocalModel, step: Tensor, bend: float, damped: bool
    ) -> Trial | None:
        trial, length = line_search(model, step, bend, 0.7 if damped else math.inf)
        remaining = -float(model.gradient @ step) - bend / 2
        kept = 0.0 if trial is None else trial.decrease / remaining
        if length < 1 or kept < 0.1:
            if remaining > model.noise:
                self.weight = min(self.weight * 4 / max(length, 0.01), 1e100)
        elif damped and kept > 0.5:
            self.weight = max(self.weight / (4 * length), 1e-100)
        if trial is not None:
            self.last_length = (
                length * float(step.norm()) * (0.5 if length >= 1 and kept < 0.3 else 1)
            )
        return trial
