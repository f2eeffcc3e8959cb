"""Gauss-Newton steps on a fixed closure, while its declared residuals and the violations fall."""

from __future__ import annotations

import math
from typing import Literal

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.row_block import TooLargeError
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import length_scale
from torchsosp.method import Settings
from torchsosp.residuals.gauss_newton import GaussNewton, Outcome
from torchsosp.residuals.limits import TOO_LARGE, obstacle
from torchsosp.residuals.tuning import ON_FIXED_POINTS
from torchsosp.residuals.tuning import TUNING as LIMITS


class ResidualPhase(Stateful):
    """Decides when Gauss-Newton steps take the place of descent.

    They penalize the constraints, without multipliers, and leave out the residuals' own curvature.
    That suits a fit in which both vanish together. Once the merit or the violation stalls, descent
    goes on with the exact Hessian: it finds the multipliers, leaves saddles, and can tell
    infeasibility. If that happens before the residuals are small, there is one more attempt then.

    Attributes:
        stage: "early" and "late" are the attempts before and after the residuals are small.
        peak_lr: the largest `lr` of this attempt.
        peaks: the largest norms so far of the residuals and of the violations.
        record, record_age: the violations' norm when it last fell, and the steps since then.
    """

    _saved = declare("stage solver peak_lr peaks record record_age idle_steps")

    def __init__(self, wanted: bool) -> None:
        self.stage: Literal["early", "waiting", "late", "over"] = "early" if wanted else "over"
        self.solver, self.peaks = GaussNewton(ON_FIXED_POINTS), [0.0, 0.0]
        self.peak_lr = 0.0
        self.record, self.record_age, self.idle_steps = math.inf, 0, 0

    def step(self, problem: Problem, settings: Settings, at: Evaluation) -> Outcome | None:
        """None if descent should take this step."""
        if self.stage == "over" or not (settings.lr and _suits(problem, at)):
            return None
        if self._are_small(problem, at):
            self.stage = "late"
        if self.stage == "waiting":
            return None
        outcome, damping = None, self.solver.damping
        try:
            if not (reason := obstacle(problem, settings, at, ON_FIXED_POINTS)):
                self.peak_lr = max(self.peak_lr, settings.lr)
                outcome = self.solver.step(problem, settings, self.peak_lr, at, 0 * at.values)
        except TooLargeError:
            reason = TOO_LARGE
        if reason:
            problem.warn_once(f"There are no Gauss-Newton steps, as {reason}. Descent goes on.")
            self.stage = "over"
        if outcome is None:
            self.end()
            return None
        self._watch(problem, outcome, settings.tol)
        # Momentum carries a small fit past its nearest minimum, so that terms swap or merge.
        if self.solver.last is not None and _is_plain_fit(problem):
            self.solver.last = 0 * self.solver.last
        # In a flat valley, steps gain little until the damping has fallen.
        if self.idle_steps and self.solver.damping < damping and _is_plain_fit(problem):
            self.idle_steps -= 1
        if outcome.slow and at.residual_count * len(at.point) > LIMITS.slow_numbers:
            self.stage = "over"
        if self.idle_steps >= TUNING.idle_steps or self.record_age >= TUNING.violated_steps:
            self.end()
        return outcome

    def end(self) -> None:
        self.stage = "waiting" if self.stage in ("early", "waiting") else "over"
        units, self.solver, self.peak_lr = self.solver.units, GaussNewton(ON_FIXED_POINTS), 0.0
        self.solver.units = units
        self.record, self.record_age, self.idle_steps = math.inf, 0, 0

    def units(self, problem: Problem, at: Evaluation) -> Tensor | None:
        """Those of the last Gauss-Newton step, for descent. They keep the point's length."""
        if (units := self.solver.units) is None or not _is_plain_fit(problem):
            return None
        return units * (length_scale(at.point / units) / length_scale(at.point))

    def _watch(self, problem: Problem, outcome: Outcome, tol: float) -> None:
        self.idle_steps = self.idle_steps + 1 if outcome.decrease < TUNING.idle_gain else 0
        self.record_age += 1
        excess = problem.layout.excess(outcome.evaluation.values)
        if (size := float(excess.norm())) < TUNING.new_record * self.record:
            self.record, self.record_age = size, 0
        elif bool((excess.abs() <= tol).all()):
            self.record_age = 0

    def _are_small(self, problem: Problem, at: Evaluation) -> bool:
        sizes = [float(x.norm()) for x in (at.residuals().loss, problem.layout.excess(at.values))]
        self.peaks = list(map(max, self.peaks, sizes))
        pairs = zip(sizes, self.peaks, strict=True)
        return all(size <= TUNING.small_residual * peak for size, peak in pairs)


def _is_plain_fit(problem: Problem) -> bool:
    return not problem.layout.size and problem.parameters.size <= TUNING.dense_limit


def _suits(problem: Problem, at: Evaluation) -> bool:
    return bool(at.residual_count and not problem.region and (at.strict == at.values).all())
