"""BFGS with a weak Wolfe search, which gets past the kinks at which Newton steps stall.

As in Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods": the jumps of the
gradient teach the inverse Hessian to move along a kink.
"""

from __future__ import annotations

import math

from torch import Tensor

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.broyden import BroydenInverse
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale

_MAX_TRIALS = 50
_SUFFICIENT, _FLATTER = 1e-4, 0.5  # the constants of the Armijo and the weak Wolfe condition
_STEPS_LEFT = 3  # convergence is linear, so a few times the last decrease is still to come
_FIRST_LENGTH = 1e-3  # of the parameters' size: BFGS starts short, as the kink is near
_NEGLIGIBLE_POWER = 0.4  # at a kink, a decrease below noise / ε^this is no progress
_LOOK_AHEAD = 30  # in lengths of the stalled step: far enough to be past the kink
_GAPS = 2.0  # so many such moves must fit between the point and the boundary
_JUMP_OVER_HESSIAN = 10  # a gradient has jumped if it misses the Hessian's prediction so many times
_JUMP_OVER_SLOPE = 0.1  # over, and by this share of its own length


class KinkSearch(Search):
    """Steps come from `smooth` until one stalls at a kink, and again once BFGS gains no more.

    Attributes:
        seen: whether a kink has been found since the last step that did not stall.
        gain: the last BFGS step's decrease; 0 while `smooth` is in charge.
    """

    _saved = declare("smooth inverse seen gain")

    def __init__(self, smooth: Search) -> None:
        self.smooth, self.inverse = smooth, BroydenInverse()
        self.seen, self.gain = False, 0.0

    @property
    def needs_probes(self) -> bool:
        return self.smooth.needs_probes

    @property
    def at_kink(self) -> bool:
        return self.seen

    @property
    def uses_quasi_newton(self) -> bool:
        return self.seen or self.smooth.uses_quasi_newton

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        if self.gain and probe is None:
            return Plan(_STEPS_LEFT * self.gain, math.nan, lambda: self._descend(model))
        plan = self.smooth.plan(model, probe)

        def carry_out() -> Trial | None:
            trial, start = plan.carry_out(), model.evaluation.point
            length = 0.0 if trial is None else float((trial.evaluation.point - start).norm())
            jammed = length <= TUNING.jammed * length_scale(start)
            found = jammed and _has_kink(model, length)
            self.seen, self.gain = found or (jammed and self.seen), 0.0
            if not found:
                return trial
            scale = _FIRST_LENGTH * length_scale(start) / float(model.gradient.norm())
            self.inverse.restart(model.gradient, scale)
            self.smooth.forget_scale()
            return self._descend(model) or trial

        return plan._replace(carry_out=carry_out)

    def negligible(self, model: LocalModel) -> float:
        # At a kink the gains shrink only linearly, and the last digits are not worth waiting for.
        return float(
            model.noise / model.problem.parameters.epsilon ** (_NEGLIGIBLE_POWER * self.seen)
        )

    def begin_subproblem(self) -> None:
        self.smooth.begin_subproblem()

    def forget_scale(self) -> None:
        self.smooth.forget_scale()

    def figures(self) -> dict[str, float]:
        return self.smooth.figures()

    def _descend(self, first: LocalModel) -> Trial | None:
        inverse, model, last, total = self.inverse, first, None, 0.0
        inverse.make_room()
        gradient = inverse.coordinates(model.gradient)
        for _ in range(TUNING.kink_updates):
            step = inverse.step(gradient)
            found = _weak_wolfe(model, inverse.expanded(step))
            if found is None:
                break
            (last, model, length), before = found, gradient
            gradient, total = inverse.coordinates(model.gradient), total + last.decrease
            inverse.learn(step, length, before, gradient, self_scaled=False)
        self.gain = total if total > self.negligible(first) else 0.0
        if last is None:
            return None
        move = last.evaluation.point - first.evaluation.point
        return last._replace(decrease=self.gain, intended=move)


def _has_kink(model: LocalModel, length: float) -> bool:
    """Whether the Lagrangian's gradient jumps, a little further downhill than the step got."""
    at, multipliers, slope = model.evaluation, model.terms.multipliers, float(model.gradient.norm())
    epsilon = model.problem.parameters.epsilon
    length = max(_LOOK_AHEAD * length, epsilon**0.5 * length_scale(at.point))
    if not length * slope > model.noise:
        return False
    point, region = model.destination(model.gradient * (-length / slope)), model.problem.region
    # A root or a logarithm bends sharply over any move as long as the gap to its set's boundary.
    if region and any(region.outside(at.point.lerp(point, k)) for k in (-_GAPS, _GAPS)):
        return False
    if (beyond := model.problem.trial(point)) is None:
        return False
    try:
        change = beyond.gradient(multipliers) - at.gradient(multipliers)
        expected = at.hessian(multipliers)(beyond.point - at.point)
    except FloatingPointError:
        return False
    return float((change - expected).norm()) > max(
        _JUMP_OVER_HESSIAN * float(expected.norm()), _JUMP_OVER_SLOPE * slope
    )


def _weak_wolfe(model: LocalModel, step: Tensor) -> tuple[Trial, LocalModel, float] | None:
    """Bisection for a sufficient decrease with a flatter slope, which may be past a kink."""
    slope, best = float(model.gradient @ step), None
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(_MAX_TRIALS if slope < 0 else 0):
        # An infinite prediction makes `attempt` compare values: gradients mislead at a kink.
        trial = model.attempt(length * step, math.inf, by_hessian=False)
        enough = trial is not None and trial.decrease > -_SUFFICIENT * length * slope
        if trial is not None and enough and model.gradient_at(trial) is not None:
            best, low = (trial, model.at(trial), length), length
            if float(best[1].gradient @ step) >= _FLATTER * slope:
                break
        else:
            high = length
        length = (low + high) / 2 if high < math.inf else 2 * length
        if model.is_negligible((length - low) * step):
            break
    return best
