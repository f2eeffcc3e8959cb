"""One descent step on a merit function per iteration, and the outer updates that are due."""

from __future__ import annotations

import math

from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.restore import interior_evaluation
from torchsosp.fullbatch import scaling
from torchsosp.fullbatch.barrier_loop import BarrierLoop
from torchsosp.fullbatch.direct.handover import DirectSteps, Stage
from torchsosp.fullbatch.local_model import LocalModel, Trial
from torchsosp.fullbatch.outer_loop import OuterLoop
from torchsosp.fullbatch.residual_phase import ResidualPhase
from torchsosp.fullbatch.searches.search import Plan, Probe, Search
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg.basis import largest
from torchsosp.method import Iteration, Method, Obstacle, Settings, Signal
from torchsosp.residuals.gauss_newton import Outcome

_FIRST_RESCALE = 4  # the step at which the loss's curvature is first measured again
_TIGHTENING = 10  # each failed certificate lowers the last barrier weight by this factor,
_LEAST_TOL_FACTOR = 1e-4  # down to this share, beyond which the barrier is not the cause,
_LEAST_WITHIN_BOUNDS = 1e-12  # unless it is that of bounds, to which a minimum may be very near
_FLAT = 1e-4  # of the loss's curvature: in small units, √tol alone would hide a saddle
_CURVATURE_MARGIN = 4  # a search for negative curvature is this much stricter than the certificate

# Unboundedness. A fall of the loss is measured in units of its curvature.
_LONG_FALL, _HUGE_POINT = 1e9, 1e12  # both together: no sensibly scaled minimum is so far away
_OVERFLOWING_FALL = 1e24  # enough alone, as float32 is about to overflow
_NEARLY_FEASIBLE = 1e-6  # of the point's size, as rounding alone violates constraints there
_ROUGHLY_FEASIBLE = 1e-2  # the same near overflow, where no penalty can hold the loss back


class DescentMethod(Method):
    """`loop` sets the constraints' part of the merit function, and `search` finds the steps."""

    algorithm = "DescentMethod"
    _saved = declare(
        "residual direct loop barrier search uncentred escape idle_steps first_loss steps"
    )

    def __init__(
        self,
        problem: Problem,
        loop: OuterLoop,
        search: Search,
        center: bool = False,
        direct: Stage = "over",
        residuals: bool = False,
    ) -> None:
        super().__init__(problem)
        self.loop, self.barrier, self.search = loop, BarrierLoop(), search
        self.direct = DirectSteps(self.multipliers, direct)
        self.residual = ResidualPhase(residuals)
        self.uncentred = center
        self.escape: Tensor | None = None
        self.idle_steps = 0  # in a row, with no decrease above rounding
        self.first_loss = 0.0
        self.steps = 0

    @property
    def second_order(self) -> bool:
        return self.search.uses_hessian

    @property
    def takes_prices(self) -> bool:
        return self.loop.takes_prices

    @property
    def obstacle(self) -> Obstacle | None:
        return "kink" if self.search.at_kink else "jumps" if self.loop.discontinuous else None

    def iterate(self, problem: Problem, settings: Settings) -> Iteration:
        evaluation = here = interior_evaluation(problem)
        if self.uncentred:
            here, self.uncentred = problem.evaluate(problem.region.centred(here.point)), False
        self.first_loss = self.first_loss if self.steps else float(here.loss)
        offered = not self.direct.running
        if offered and (fitted := self.residual.step(problem, settings, here)):
            return self._after_fit(problem, evaluation, fitted, settings.tol)
        # Newton's method is no help to a fit whose curvature or constraints are degenerate.
        degenerate = self.search.uses_quasi_newton or self.loop.redundant
        if not degenerate and largest(problem.layout.excess(here.values)) > settings.tol:
            here = self.direct.consider(problem, here, self.loop.stiff)
        found = self.direct.step(problem, here, settings, self.escape, self.steps)
        if isinstance(found, Evaluation):
            if not offered and (fitted := self.residual.step(problem, settings, found)):
                return self._after_fit(problem, evaluation, fitted, settings.tol)
            return self._descend(problem, settings, evaluation, found)
        self.multipliers, self.escape, self.steps = found.multipliers, None, self.steps + 1
        figures = {"barrier_weight": self.direct.solver.barrier_weight}
        return Iteration(found.evaluation.point, evaluation, figures, found.signal)

    def _after_fit(
        self, problem: Problem, start: Evaluation, fitted: Outcome, tol: float
    ) -> Iteration:
        self.adopt(fitted.forces)
        end = fitted.evaluation
        at_rest = fitted.slope <= tol or fitted.decrease <= tol**2
        done = at_rest and largest(problem.layout.excess(end.strict)) <= tol
        return Iteration(end.point, start, fitted.figures, "stationary" if done else None)

    def _descend(
        self, problem: Problem, settings: Settings, evaluation: Evaluation, here: Evaluation
    ) -> Iteration:
        self._prepare(problem, here)
        self.steps += 1
        model, plan, trial = self._model(problem, here, settings), None, None
        if settings.lr:
            plan = self._plan(model, settings.tol)
            if self._update(model, plan, settings.tol):
                self.search.begin_subproblem()
                model = self._model(problem, here, settings, earlier=model)
                plan = self._plan(model, settings.tol, updated=True)
            trial = self._accepted(model, plan.carry_out())
        self.multipliers = (trial or model).terms.multipliers
        figures = {**self.loop.figures(), **self.search.figures()}
        if self.barrier.weight:
            figures["barrier_weight"] = self.barrier.weight
        if plan is not None and not math.isnan(plan.min_curvature):
            figures["min_curvature"] = plan.min_curvature
        point = settings.scaled_move(problem, here.point, (trial or model).evaluation.point)
        return Iteration(point, evaluation, figures, self._signal(model, trial, settings.tol))

    def adopt(self, multipliers: Tensor) -> None:
        super().adopt(multipliers)
        self.loop.adopt(self.multipliers)

    def persist(self, escape: Tensor | None) -> bool:
        self.escape = escape
        # Only descent leaves a saddle, or finds multipliers.
        if escape is not None or (self.residual.idle_steps and len(self.multipliers)):
            self.residual.end()
        if self.direct.running:
            self.direct.persist(escape)
            return True
        more_than_bounds = self.barrier.resolution or len(self.multipliers) or self.search.at_kink
        least = _LEAST_TOL_FACTOR if more_than_bounds else _LEAST_WITHIN_BOUNDS
        if escape is None and self.barrier.weight and self.barrier.tol_factor > least:
            self.barrier.tol_factor /= _TIGHTENING
        return self.idle_steps < TUNING.idle_steps

    def _prepare(self, problem: Problem, evaluation: Evaluation) -> None:
        # The scale is measured again at doubling intervals, as a start may be untypical.
        due = self.steps >= _FIRST_RESCALE and self.steps.bit_count() == 1
        if not self.loop.curvature or due:
            multipliers = problem.layout.pad(self.multipliers) * bool(self.loop.curvature)
            found = scaling.loss_curvature(problem, evaluation, multipliers, self.second_order)
            if self.loop.rescale(found):
                self.search.begin_subproblem()
        self.loop.prepare(problem, evaluation)
        if self.search.uses_quasi_newton and not self.search.at_kink:
            self.loop.tighten(problem, evaluation)
        complexity = problem.region.complexity + self.loop.complexity(problem)
        self.barrier.prepare(problem, evaluation, self.loop.curvature, complexity)

    def _model(
        self,
        problem: Problem,
        evaluation: Evaluation,
        settings: Settings,
        earlier: LocalModel | None = None,
    ) -> LocalModel:
        merit = self.loop.merit(problem, evaluation, self.barrier.weight)
        curvature = self.search.curvature(self.loop.curvature)
        barrier = self.barrier.term(problem, evaluation.point, curvature)
        metric = settings.movable(problem)
        if (units := self.residual.units(problem, evaluation)) is not None:
            metric = units if metric is None else units * metric
        model = LocalModel(problem, evaluation, merit, metric, barrier, earlier)
        # A penalty stays moderate, but a barrier's stiffness grows without limit.
        if problem.strictly_feasible and self.search.needs_probes:
            model.precondition()
        return model

    def _plan(self, model: LocalModel, tol: float, updated: bool = False) -> Plan:
        at_rest = self.idle_steps or largest(model.gradient) <= tol
        # Gradient steps keep a start's symmetry, so some early steps look for negative curvature.
        routine = not updated and self.steps in TUNING.routine_probes
        if self.escape is None and not at_rest and not routine:
            plan = self.search.plan(model, None)
            # Leaving a saddle is slow at a small barrier weight, so look for one before each cut.
            confined = model.problem.region or model.problem.strictly_feasible
            due = confined and not updated and self.barrier.is_due(plan.remaining, tol)
            if not (due and self.search.needs_probes):
                return plan
        start = model.problem.random(len(model.gradient)) if self.escape is None else self.escape
        threshold = min(tol**0.5, _FLAT * self.loop.curvature) / _CURVATURE_MARGIN
        return self.search.plan(model, Probe(model.pull(start), threshold))

    def _update(self, model: LocalModel, plan: Plan, tol: float) -> bool:
        """The outer updates that are due; whether there were any."""
        remaining = 0.0 if self.idle_steps else plan.remaining
        updated = self.loop.update(model, remaining, tol)
        if self.loop.renew(model, remaining, tol):
            updated, self.idle_steps = True, 0
        if not self.barrier.is_due(remaining, tol):
            return updated
        self.barrier.shrink(tol)
        self.idle_steps = min(self.idle_steps, 1)
        return True

    def _accepted(self, model: LocalModel, trial: Trial | None) -> Trial | None:
        """Update the dual estimates for the step. None if the outer loop rejects it."""
        problem, start = model.problem, model.evaluation
        idle = trial is None or trial.decrease <= self.search.negligible(model)
        self.idle_steps, self.escape = self.idle_steps + 1 if idle else 0, None
        if trial is not None and not self.loop.admits(problem, trial.evaluation):
            return None
        move = 0 * start.point if trial is None else trial.intended
        self.loop.follow(model.merit, start, (trial or model).evaluation, move)
        self.barrier.follow(problem, start.point, move)
        self.barrier.keep_up(0.0 if trial is None else trial.decrease)
        return trial

    def _signal(self, model: LocalModel, trial: Trial | None, tol: float) -> Signal | None:
        problem, end = model.problem, (trial or model).evaluation
        excess = problem.layout.unpaid_excess(end.strict, self.multipliers)
        feasible, size = largest(excess) <= tol, largest(end.point)
        # A loss that only approaches 0 loses its curvature too, so just the part below 0 counts.
        fallen = (min(self.first_loss, 0.0) - float(end.loss)) / self.loop.curvature
        runaway = (fallen > _LONG_FALL and size > _HUGE_POINT) or fallen > _OVERFLOWING_FALL
        nearly = _ROUGHLY_FEASIBLE if fallen > _OVERFLOWING_FALL else _NEARLY_FEASIBLE
        if runaway and (feasible or self.loop.distance(problem, end) <= nearly * size):
            return "unbounded"
        if not feasible and self.loop.locally_infeasible:
            # At a kink the violation stops falling although it is not stationary.
            return "infeasible" if self.loop.is_stationary(model) else "stalled"
        if self.idle_steps >= TUNING.idle_steps and (feasible or not self.loop.still_trying):
            return "stalled"
        at_rest = self.idle_steps or largest(model.gradient) <= tol
        return "stationary" if feasible and at_rest and self.barrier.is_final(tol) else None
