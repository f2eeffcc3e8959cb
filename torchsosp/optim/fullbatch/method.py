"""The method of multipliers, with one second-order step on its subproblem per iteration."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian.barrier import BarrierLoop
from torchsosp.lagrangian.outer import MultiplierLoop
from torchsosp.optim.fullbatch.model import LocalModel, Trial
from torchsosp.optim.fullbatch.search import Plan, Probe, Search
from torchsosp.optim.method import Iteration, Method, Settings, Signal

_SOLVED = 0.05  # of what an update of the multipliers would gain
_IDLE_STEPS = 12


class MultiplierMethod(Method):
    """With `smooth`, inequalities get a barrier on their slack, as the sets have."""

    def __init__(self, problem: Problem, search: Callable[[Problem], Search], smooth: bool) -> None:
        super().__init__(problem)
        self._smooth = smooth
        self.loop = MultiplierLoop(problem)
        self.barrier = BarrierLoop()
        self.search = search(problem)
        self.escape: Tensor | None = None
        self.idle_steps = 0  # in a row, with no decrease above rounding
        self.first_loss: float | None = None

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        self._prepare(problem, evaluation)
        model = self._model(problem, evaluation, settings)
        plan = self._plan(model, settings.tol)
        if settings.lr and self._update(model, plan, settings.tol):
            model = self._model(problem, evaluation, settings, earlier=model)
            # A step that the update has left nothing to do for must not hide a saddle.
            plan = (
                self._plan(model, settings.tol)
                if self.idle_steps
                else self.search.plan(model, None)
            )
        trial = plan.carry_out() if settings.lr else None
        idle = trial is None or trial.decrease <= model.noise
        if trial is not None and self.loop.strays(problem, trial.evaluation):
            self.loop.raise_penalty()
            trial = None
        self.idle_steps, self.escape = self.idle_steps + 1 if idle else 0, None
        self.multipliers = (trial or model).terms.multipliers
        start = evaluation.point
        self.barrier.follow(problem, start, 0 * start if trial is None else trial.intended)
        if trial is not None:
            self.barrier.keep_up(trial.decrease)
        figures = {
            "penalty": self.loop.penalty,
            "barrier_weight": self.barrier.weight,
            "min_curvature": plan.min_curvature,
            **self.search.figures(),
        }
        point = settings.scaled_move(problem, start, (trial or model).evaluation.point)
        return Iteration(point, evaluation, figures, self._signal(model, trial, settings.tol))

    def adopt(self, multipliers: Tensor) -> None:
        super().adopt(multipliers)
        self.loop.anchor = self.multipliers

    def persist(self, escape: Tensor | None) -> bool:
        self.escape = escape
        if escape is None and self.barrier.weight and self.barrier.strictness > 1e-4:
            self.barrier.strictness /= 10
        return self.idle_steps < _IDLE_STEPS

    def _prepare(self, problem: Problem, evaluation: Evaluation) -> None:
        self.loop.prepare(problem, evaluation)
        complexity = problem.region.complexity + self._smooth * problem.layout.complexity
        self.barrier.prepare(problem, evaluation, self.loop.curvature, complexity)
        if self.first_loss is None:
            self.first_loss = float(evaluation.loss)

    def _model(
        self,
        problem: Problem,
        evaluation: Evaluation,
        settings: Settings,
        earlier: LocalModel | None = None,
    ) -> LocalModel:
        merit = self.loop.merit(problem, self._smooth * self.barrier.weight)
        barrier = self.barrier.term(problem, evaluation.point, self.loop.curvature)
        return LocalModel(problem, evaluation, merit, settings.movable(problem), barrier, earlier)

    def _plan(self, model: LocalModel, tol: float) -> Plan:
        at_rest = self.idle_steps or _largest(model.gradient) <= tol
        if self.escape is None and not at_rest:
            plan = self.search.plan(model, None)
            # Leaving a saddle gets slow once the barrier has faded, so look before each cut.
            due = model.problem.region and self.barrier.is_due(plan.promise, tol)
            if self.search.is_exact or not due:
                return plan
        start = model.problem.random(len(model.gradient)) if self.escape is None else self.escape
        threshold = min(tol**0.5, 1e-4 * self.loop.curvature) / 4
        return self.search.plan(model, Probe(model.pull(start), threshold))

    def _update(self, model: LocalModel, plan: Plan, tol: float) -> bool:
        """The outer updates that are due; whether there were any."""
        problem, stuck = model.problem, self.idle_steps > 0
        solved = stuck or plan.promise <= _SOLVED * self.loop.gain(model.terms)
        solved = solved and problem.layout.size > 0
        if solved:
            self.loop.update(problem, model.evaluation, model.terms, tol)
        if not self.barrier.is_due(0.0 if stuck else plan.promise, tol):
            return solved
        self.barrier.shrink(tol)
        self.idle_steps = min(self.idle_steps, 1)
        return True

    def _signal(self, model: LocalModel, trial: Trial | None, tol: float) -> Signal | None:
        problem, end = model.problem, (trial or model).evaluation
        feasible = _largest(problem.layout.excess(end.strict)) <= tol
        assert self.first_loss is not None
        fallen = (self.first_loss - float(end.loss)) / self.loop.curvature
        if fallen > 1e9 and _largest(end.point) > 1e12 or fallen > 1e24:
            nearly = self.loop.distance(problem, end) <= 1e-6 * _largest(end.point)
            if feasible or nearly:
                return "unbounded"
        if not feasible and self.loop.exhausted:
            return "infeasible"
        if self.idle_steps >= _IDLE_STEPS and (feasible or not self.loop.still_trying):
            return "stalled"
        at_rest = self.idle_steps or _largest(model.gradient) <= tol
        return "stationary" if feasible and at_rest and self.barrier.is_final(tol) else None


def _largest(vector: Tensor) -> float:
    return float(vector.abs().max()) if len(vector) else 0.0
