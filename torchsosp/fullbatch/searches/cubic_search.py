"""Steps that minimize a cubic model whose weight adapts to how well it predicts."""

from __future__ import annotations

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.cubic import CubicStep, DenseCubic, KrylovCubic

Cubic = DenseCubic | KrylovCubic

_MAX_TRIALS, _NOISY_TRIALS = 40, 3  # the second where rounding hides the predicted decrease
_KRYLOV_NUMBERS = 2**25  # the memory for a Lanczos basis or a dense Jacobian
_FEWEST_VECTORS, _MOST_VECTORS = 10, 250  # in that basis, whatever the memory allows
_RESIDUAL = 0.03  # relative: a regularized step is not worth solving for more exactly
_LIGHTER, _EXTRAPOLATIONS = 10, 4  # the decrease left is extrapolated over more cuts of the weight
_CURVED = 0.3  # correct a step if the constraints' curvature explains this share of its shortfall

# How the cubic weight adapts.
_ACTIVE = 1e-3  # of the decrease: a smaller cubic term had no effect on the step
_FAST_FALL = 8  # after an excellent prediction, to get to Newton steps soon
_CUT_SHORT, _CUT_RISE = 10, 4  # it rises by the second if the sets cut the decrease by the first
_SHORTER, _MUCH_SHORTER = 0.5, 0.25  # a rejected step's next length; the second if the merit rose
_RISE = 2.5  # at a time, until the step is that short


class CubicSearch(Search):
    _saved = declare("cubic_weight")

    def __init__(self, dense: bool) -> None:
        self._dense = dense
        self.cubic_weight = 0.0

    def plan(self, model: LocalModel, probe: Probe | None) -> Plan:
        cubic = self._cubic(model, probe)
        if not self.cubic_weight:
            length = length_scale(model.evaluation.point)
            slope = float(model.gradient.norm())
            self.cubic_weight = max(slope / length, -cubic.min_curvature) / length or 1.0
        # A large weight understates the decrease left, so extrapolate from a smaller one.
        now, lighter = (cubic.solve(self.cubic_weight / by).decrease for by in (1, _LIGHTER))
        remaining = (
            lighter * min(lighter / now, _LIGHTER) ** _EXTRAPOLATIONS if now > 0 else lighter
        )
        return Plan(remaining, cubic.min_curvature, lambda: self._carry_out(model, cubic))

    @property
    def needs_probes(self) -> bool:
        return not self._dense

    def forget_scale(self) -> None:
        self.cubic_weight = 0.0

    def figures(self) -> dict[str, float]:
        return {"cubic_weight": self.cubic_weight}

    def _cubic(self, model: LocalModel, probe: Probe | None) -> Cubic:
        size = len(model.gradient)
        if self._dense and size * len(model.evaluation.values) <= _KRYLOV_NUMBERS:
            return DenseCubic(model.dense_hessian(), model.gradient)
        max_size = max(_FEWEST_VECTORS, min(_MOST_VECTORS, _KRYLOV_NUMBERS // size))
        return KrylovCubic(
            model.product, model.gradient, probe.start if probe else None, _RESIDUAL, max_size
        )

    def _past_kinks(self, model: LocalModel, trial: Trial) -> Trial:
        """Add a second step if the first activated inequalities: backtracking meets them singly."""
        shortfall, problem = trial.predicted - trial.decrease, model.problem
        if (
            not problem.layout.complexity
            or problem.strictly_feasible
            or shortfall < TUNING.good * trial.predicted
        ):
            return trial
        if model.kinks(trial) < shortfall / 2 or model.gradient_at(trial) is None:
            return trial
        there = model.at(trial)
        proposal = self._cubic(there, None).solve(self.cubic_weight)
        second = there.attempt(proposal.step, proposal.decrease) if proposal.decrease > 0 else None
        if second is None or second.decrease <= 0:
            return trial
        move = second.evaluation.point - model.evaluation.point
        return second._replace(
            decrease=trial.decrease + second.decrease, predicted=trial.predicted, intended=move
        )

    def _carry_out(self, model: LocalModel, cubic: Cubic) -> Trial | None:
        weight = self.cubic_weight
        proposal = cubic.solve(weight)
        for attempt in range(_MAX_TRIALS if proposal.decrease > model.noise else _NOISY_TRIALS):
            if proposal.decrease <= 0 or model.is_negligible(proposal.step):
                break
            trial = _corrected_trial(model, cubic, proposal)
            if trial is not None and not attempt:
                trial = self._past_kinks(model, trial)
            ratio = -1.0 if trial is None else trial.decrease / trial.predicted
            length = float(proposal.step.norm())
            if (
                trial is not None
                and ratio >= TUNING.accepted
                and model.gradient_at(trial) is not None
            ):
                # A weight that did not shape the step has not been tested, and stays.
                shaped = proposal.shift * length**2 > _ACTIVE * proposal.decrease
                if ratio >= TUNING.good and shaped and trial.predicted > proposal.decrease / 2:
                    weight /= _FAST_FALL if ratio >= TUNING.excellent else 2
                elif trial.predicted < proposal.decrease / _CUT_SHORT:
                    weight *= _CUT_RISE  # the sets left little of the step
                self.cubic_weight = max(weight, TUNING.least_weight)
                return trial
            shorter = length * (_SHORTER if ratio > -1 else _MUCH_SHORTER)
            while float(proposal.step.norm()) > shorter:
                weight *= _RISE
                if weight > TUNING.largest_weight:
                    return None
                proposal = cubic.solve(weight)
        return None


def _corrected_trial(model: LocalModel, cubic: Cubic, proposal: CubicStep) -> Trial | None:
    """A straight step leaves curved constraints; a second-order correction bends it back."""
    trial = model.attempt(proposal.step, proposal.decrease)
    if trial is None or not len(model.evaluation.values):
        return trial
    shortfall = trial.predicted - trial.decrease
    if shortfall < (1 - TUNING.excellent) * trial.predicted:
        return trial
    cost, gradient = model.bend(trial)
    if cost < _CURVED * shortfall:
        return trial
    correction = cubic.solve_shifted(gradient, 2 * proposal.shift)
    if float(correction.norm()) > float(proposal.step.norm()):
        return trial
    corrected = model.attempt(proposal.step - correction, proposal.decrease)
    return corrected if corrected is not None and corrected.decrease > trial.decrease else trial
