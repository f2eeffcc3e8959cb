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

_MAX_PRODUCTS, _PROBED = 250, 30  # Hessian products: in CG, and in a search for negative curvature
_PROBE_ACCURACY = 0.1  # a rough eigenvector is enough to leave a saddle
_SHORTEST_ESCAPE = 1e-2  # of the parameters' size, as the steps into a saddle were tiny
_DAMPED = 0.02  # of the step's curvature: less damping has no effect on the step
_UNSEEN = 4  # the decrease left over the predicted one, where the damping outweighs the curvature
_STEEP = 0.7  # of the linear decrease: above it, the line search extends a damped step

# How the weight adapts, by a step's actual decrease over its predicted one.
_FIRST_DIVISOR = 16  # the first damping allows a step of a few times the parameters' size
_POOR, _FAIR, _GOOD = 0.1, 0.3, 0.5  # below: more damping; a shorter escape. Above: less damping
_CHANGE = 4  # doubles or halves the damping
_LEAST_LENGTH = 0.01  # limits the rise after a line search that failed


class NewtonCGSearch(Search):
    """The damping is √(weight ‖g‖), which makes the step resemble a cubic-regularized one."""

    _saved = declare("weight", reach="last_length")

    def __init__(self) -> None:
        self.weight = 0.0
        self.last_length = 0.0  # the last step's length

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        gradient, slope = model.gradient, float(model.gradient.norm())
        self.last_length = self.last_length or length_scale(model.evaluation.point)
        self.weight = self.weight or slope / self.last_length**2 / _FIRST_DIVISOR
        if probe is not None:
            pair = lowest_eigenpair(
                model.product, probe.start, 2 * probe.threshold, _PROBE_ACCURACY, _PROBED
            )
            if pair.value < -probe.threshold:
                self.last_length = max(
                    self.last_length, _SHORTEST_ESCAPE * length_scale(model.evaluation.point)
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
        damped = damping > _DAMPED * found.curvature
        remaining *= _UNSEEN if damping > found.curvature else 1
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
        trial, length = line_search(model, step, bend, _STEEP if damped else math.inf)
        remaining = -float(model.gradient @ step) - bend / 2
        kept = 0.0 if trial is None else trial.decrease / remaining
        if length < 1 or kept < _POOR:
            if remaining > model.noise:
                self.weight = min(
                    self.weight * _CHANGE / max(length, _LEAST_LENGTH), TUNING.largest_weight
                )
        elif damped and kept > _GOOD:
            self.weight = max(self.weight / (_CHANGE * length), TUNING.least_weight)
        if trial is not None:
            self.last_length = (
                length * float(step.norm()) * (0.5 if length >= 1 and kept < _FAIR else 1)
            )
        return trial
