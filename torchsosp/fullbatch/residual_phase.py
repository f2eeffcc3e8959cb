"""Gauss-Newton steps on a fixed closure, once its declared residuals have become small."""

from __future__ import annotations

from typing import Literal

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.row_block import TooLargeError
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.method import Settings
from torchsosp.residuals.gauss_newton import TOO_LARGE, GaussNewton, Outcome, obstacle
from torchsosp.residuals.tuning import ON_FIXED_POINTS
from torchsosp.residuals.tuning import TUNING as LIMITS


class ResidualPhase(Stateful):
    """Decides when Gauss-Newton steps take the place of descent.

    Their model leaves out the residuals' own curvature, so it needs them small. Any earlier, it
    also tends to fit the given points with a function that is wrong between them.

    The constraints are penalized, without multipliers. Once the steps stall, descent goes on with
    the exact Hessian: it finds the multipliers, leaves saddles, and can tell infeasibility.

    Attributes:
        peaks: the largest norms so far of the residuals and of the violations.
    """

    _saved = declare("stage solver peaks idle_steps")

    def __init__(self, wanted: bool) -> None:
        self.stage: Literal["waiting", "running", "over"] = "waiting" if wanted else "over"
        self.solver, self.peaks, self.idle_steps = GaussNewton(ON_FIXED_POINTS), [0.0, 0.0], 0

    def step(self, problem: Problem, settings: Settings, at: Evaluation) -> Outcome | None:
        """None if descent should take this step."""
        if self.stage == "over" or not (settings.lr and _suits(problem, at)):
            return None
        if self.stage == "waiting" and not self._are_small(problem, at):
            return None
        self.stage, outcome = "running", None
        try:
            if not (reason := obstacle(problem, settings, at)):
                outcome = self.solver.step(problem, settings, at, 0 * at.values)
        except TooLargeError:
            reason = TOO_LARGE
        if reason:
            problem.warn_once(f"There are no Gauss-Newton steps, as {reason}. Descent goes on.")
        if outcome is None:
            self.end()
            return None
        self.idle_steps = self.idle_steps + 1 if outcome.decrease < TUNING.idle_gain else 0
        costly = outcome.slow and at.residual_count * len(at.point) > LIMITS.slow_numbers
        if costly or self.idle_steps >= TUNING.idle_steps:
            self.end()
        return outcome

    def end(self) -> None:
        if self.stage == "running":
            self.stage, self.solver.last = "over", None

    def _are_small(self, problem: Problem, at: Evaluation) -> bool:
        sizes = [float(x.norm()) for x in (at.residuals().loss, problem.layout.excess(at.values))]
        self.peaks = list(map(max, self.peaks, sizes))
        pairs = zip(sizes, self.peaks, strict=True)
        return all(size <= TUNING.small_residual * peak for size, peak in pairs)


def _suits(problem: Problem, at: Evaluation) -> bool:
    return bool(at.residual_count and not problem.region and (at.strict == at.values).all())
