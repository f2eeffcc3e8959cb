"""Steps that minimize a cubic model whose weight adapts to how well it predicts."""

from __future__ import annotations

from torchsosp._state import declare
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.cubic import CubicStep, DenseCubic, KrylovCubic

Cubic = DenseCubic | KrylovCubic

_MAX_TRIALS = 40
_KRYLOV_NUMBERS = 2**25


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
        # A heavy weight hides how much is left, so see how the decrease grows as it is lightened.
        now, lighter = (cubic.solve(self.cubic_weight / by).decrease for by in (1, 10))
        remaining = lighter * min(lighter / now, 10) ** 4 if now > 0 else lighter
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
        max_size = max(10, min(250, _KRYLOV_NUMBERS // size))
        return KrylovCubic(
            model.product, model.gradient, probe.start if probe else None, 0.03, max_size
        )

    def _past_kinks(self, model: LocalModel, trial: Trial) -> Trial:
        """Shortening a step that activates many inequalities would meet them one by one."""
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
        for attempt in range(_MAX_TRIALS if proposal.decrease > model.noise else 3):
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
                shaped = proposal.shift * length**2 > 1e-3 * proposal.decrease
                if ratio >= TUNING.good and shaped and trial.predicted > proposal.decrease / 2:
                    weight /= 8 if ratio >= TUNING.excellent else 2
                elif trial.predicted < proposal.decrease / 10:
                    weight *= 4  # the sets left little of the step
                self.cubic_weight = max(weight, 1e-100)
                return trial
            shorter = length * (0.5 if ratio > -1 else 0.25)
            while float(proposal.step.norm()) > shorter:
                weight *= 2.5
                if weight > 1e100:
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
    if cost < 0.3 * shortfall:
        return trial
    correction = cubic.solve_shifted(gradient, 2 * proposal.shift)
    if float(correction.norm()) > float(proposal.step.norm()):
        return trial
    corrected = model.attempt(proposal.step - correction, proposal.decrease)
    return corrected if corrected is not None and corrected.decrease > trial.decrease else trial
