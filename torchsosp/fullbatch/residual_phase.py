"""Gauss-Newton steps at the start of a run, if its loss declares residuals."""

from __future__ import annotations

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.method import Settings
from torchsosp.residuals.gauss_newton import GaussNewton, Outcome, obstacle
from torchsosp.residuals.tuning import TUNING as FIT


class ResidualPhase(Stateful):
    """It ends once they stall. Descent then goes on with the exact Hessian, which can leave a
    saddle, converges where residuals stay large, and can tell that a problem is infeasible.
    """

    _saved = declare("solver running idle_steps")

    def __init__(self, running: bool) -> None:
        self.solver, self.running, self.idle_steps = GaussNewton(relaxation=1.0), running, 0

    def step(
        self, problem: Problem, settings: Settings, at: Evaluation, multipliers: Tensor
    ) -> Outcome | None:
        if not (self.running and settings.lr):
            return None
        suited = at.residual_count and not problem.region and bool((at.strict == at.values).all())
        outcome = None
        if suited and not obstacle(problem, settings, at):
            outcome = self.solver.step(problem, settings, at, multipliers)
        idle = outcome is not None and outcome.decrease < FIT.idle
        self.idle_steps = self.idle_steps + 1 if idle else 0
        self.running = outcome is not None and self.idle_steps < TUNING.idle_steps
        return outcome
