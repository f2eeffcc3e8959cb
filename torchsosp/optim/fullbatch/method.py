"""The method of multipliers, with one second-order step on its subproblem per iteration."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian.outer import MultiplierLoop
from torchsosp.optim.fullbatch.model import LocalModel, Trial
from torchsosp.optim.fullbatch.search import Plan, Search
from torchsosp.optim.method import Iteration, Method, Settings, Signal

_SOLVED = 0.05  # of what an update of the multipliers would gain
_IDLE_STEPS = 12


class MultiplierMethod(Method):
    def __init__(self, problem: Problem, search: Callable[[], Search]) -> None:
        super().__init__(problem)
        self.loop = MultiplierLoop(problem)
        self.search = search()
        self.escape: Tensor | None = None
        self.idle_steps = 0  # in a row, with no decrease above rounding
        self.first_loss: float | None = None

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = problem.evaluate()
        self.loop.prepare(problem, evaluation)
        if self.first_loss is None:
            self.first_loss = float(evaluation.loss)
        model, plan = self._plan(problem, evaluation, settings)
        solved = self.idle_steps > 0 or plan.promise <= _SOLVED * self.loop.gain(model.terms)
        if solved and problem.layout.size and settings.lr:
            self.loop.update(problem, evaluation, model.terms, settings.tol)
            model, plan = self._plan(problem, evaluation, settings, earlier=model)
        trial = plan.carry_out() if settings.lr else None
        idle = trial is None or trial.decrease <= model.noise
        if trial is not None and self.loop.strays(problem, trial.evaluation):
            self.loop.raise_penalty()
            trial = None
        self.idle_steps, self.escape = self.idle_steps + 1 if idle else 0, None
        self.multipliers = self.loop.anchor if trial is None else trial.terms.multipliers
        figures = {
            "penalty": self.loop.penalty,
            "min_curvature": plan.min_curvature,
            **self.search.figures(),
        }
        end = evaluation if trial is None else trial.evaluation
        point = settings.scaled_move(problem, evaluation.point, end.point)
        return Iteration(point, evaluation, figures, self._signal(model, trial, settings.tol))

    def adopt(self, multipliers: Tensor) -> None:
        super().adopt(multipliers)
        self.loop.anchor = self.multipliers

    def persist(self, escape: Tensor | None) -> bool:
        self.escape = escape
        return self.idle_steps < _IDLE_STEPS

    def _plan(
        self,
        problem: Problem,
        evaluation: Evaluation,
        settings: Settings,
        earlier: LocalModel | None = None,
    ) -> tuple[LocalModel, Plan]:
        merit = self.loop.merit(problem)
        model = LocalModel(problem, evaluation, merit, settings.movable(problem), earlier)
        probe = None if self.escape is None else model.pull(self.escape)
        if probe is None and (self.idle_steps or _largest(model.gradient) <= settings.tol):
            probe = problem.random(len(model.gradient))
        return model, self.search.plan(model, probe)

    def _signal(self, model: LocalModel, trial: Trial | None, tol: float) -> Signal | None:
        problem, end = model.problem, model.evaluation if trial is None else trial.evaluation
        feasible = _largest(problem.layout.excess(end.strict)) <= tol
        assert self.first_loss is not None
        fallen = (self.first_loss - float(end.loss)) / self.loop.curvature
        if fallen > 1e12 and _largest(end.point) > 1e10 or fallen > 1e24:
            nearly = self.loop.distance(problem, end) <= 1e-6 * _largest(end.point)
            if feasible or nearly:
                return "unbounded"
        if not feasible and self.loop.exhausted:
            return "infeasible"
        if self.idle_steps >= _IDLE_STEPS and (feasible or not self.loop.futile_raises):
            return "stalled"
        if feasible and (self.idle_steps or _largest(model.gradient) <= tol):
            return "stationary"
        return None


def _largest(vector: Tensor) -> float:
    return float(vector.abs().max()) if len(vector) else 0.0
