"""When steps come from `PrimalDual`, and when from descent on a merit function."""

from __future__ import annotations

from typing import Literal

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.direct.primal_dual import Outcome, PrimalDual
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.method import Settings

Stage = Literal["sparse", "first", "waiting", "dense from the start", "dense", "over"]

_LARGEST_DENSE = 2500  # parameters and constraint entries together
_TIGHTENING = 10  # of the solver's tolerance, each time the certificate fails


class DirectSteps(Stateful):
    """`PrimalDual` goes first on small or sparse programs, and on others if descent proves slow.

    Descent takes over whenever it fails, as only that can tell an infeasible or unbounded problem,
    or get past a kink.

    Attributes:
        origin: while waiting, the first point. During the dense attempt, where descent had got to.
    """

    _saved = declare("stage solver origin")

    def __init__(self, like: Tensor, stage: Stage) -> None:
        self.stage, self.solver = stage, PrimalDual(like)
        self.origin: Tensor | None = None

    @property
    def running(self) -> bool:
        return self.stage not in ("waiting", "over")

    def consider(self, problem: Problem, at: Evaluation, stiff: bool) -> Evaluation:
        """Begin the dense attempt if it is due: from the first point, if the violation grew."""
        size = len(at.point)
        if self.stage != "waiting" or size + len(at.values) > _LARGEST_DENSE:
            return at
        hessians = TUNING.stiff_hessians if stiff else TUNING.slow_hessians
        if problem.counts.hessian_products < size * hessians:
            return at
        first = at if self.origin is None else problem.trial(self.origin) or at
        self.stage, self.origin, self.solver = "dense", at.point, PrimalDual(at.values[:0])
        before, now = (float(problem.layout.excess(one.values).norm()) for one in (first, at))
        if now <= max(before, TUNING.strayed):
            return at
        self.stage = "dense from the start"
        return first

    def step(
        self,
        problem: Problem,
        at: Evaluation,
        settings: Settings,
        escape: Tensor | None,
        steps: int,
    ) -> Outcome | Evaluation:
        """The outcome of a step, or else the point that descent should step from."""
        if not self.running:
            return at
        untried = self.stage == "sparse" and not len(self.solver.scales)
        if untried and len(at.values) and len(at.point) <= TUNING.small_program:
            self.stage, self.origin, untried = "first", at.point, False
        if _suits(problem, at, settings) and not (untried and _is_easy(at)):
            outcome, dense = None, self.stage != "sparse"
            if self.stage != "first" or steps < TUNING.first_attempt:
                outcome = self.solver.step(problem, at, settings.tol, escape, dense)
            if outcome is not None:
                return outcome
            at = at if self.origin is None else problem.trial(self.origin) or at
            if self.stage == "dense from the start":
                self.stage, self.solver = "dense", PrimalDual(at.values[:0])
                return self.step(problem, at, settings, None, steps)
        self._hand_over(at, self.stage == "first" or (untried and not len(self.solver.scales)))
        return at

    def _hand_over(self, at: Evaluation, may_return: bool) -> None:
        self.stage = "waiting" if may_return else "over"
        self.origin = at.point if may_return and len(at.point) <= _LARGEST_DENSE else None

    def persist(self, escape: Tensor | None) -> None:
        if escape is None:
            self.solver.tol_factor /= _TIGHTENING


def _is_easy(at: Evaluation) -> bool:
    """Descent is the surer method on small problems, unless they chain many constraints."""
    if len(at.point) > TUNING.dense_limit:
        return False
    return (
        not TUNING.few_entries < len(at.values) <= _LARGEST_DENSE
        or float(at.jacobian().ne(0).float().mean()) > TUNING.sparse_share
    )


def _suits(problem: Problem, at: Evaluation, settings: Settings) -> bool:
    layout, whole_steps = problem.layout, min(settings.rates) == settings.lr == 1
    plain = not (layout.matrices or layout.priced or problem.fallback.active)
    measured = bool((at.strict == at.values).all() and at.weight.all())
    return whole_steps and plain and measured and problem.region.only_bounds
