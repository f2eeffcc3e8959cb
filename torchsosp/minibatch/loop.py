"""The same step in two halves, for a loop that runs the backward pass itself."""

from __future__ import annotations

from torch import Tensor

from torchsosp._state import rollback_on_error
from torchsosp.autodiff.evaluation import Evaluation, NoSecondDerivative, Slopes
from torchsosp.autodiff.live.live_evaluation import Live
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Settings
from torchsosp.minibatch import weight_decay
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.stages import LoopMethod, Prepared
from torchsosp.minibatch.steps.step import Batch

_WITHOUT_CURVATURE = (
    "Training goes on with a typical curvature for a network of this depth, and does not look for "
    "saddles."
)


class LoopEngine(Engine, LoopMethod):
    def admit(self, problem: Problem, evaluation: Evaluation) -> None:
        if self._subsolver in ("gauss-newton", "krylov"):
            problem.warn_once(
                f"subsolver={self._subsolver!r} evaluates trial points, so it needs step(closure). "
                "After constrain(), training goes on with the layerwise step."
            )
        self.step.survey(problem, evaluation)
        self._follow(problem, evaluation)

    def prepare(self, problem: Problem, settings: Settings, live: Live) -> Prepared:
        if not (self.measuring or (self.dual.has_exact and self.violated)) or not settings.lr:
            return Prepared()
        batch = self._batch(problem, settings, live.shared)
        if not self.measuring:
            return Prepared(self._correction(batch, self.step.sizes(settings, self.schedule)))
        with live.own.unnoticed():
            frontier, reason = live.own.frontier(compiled=False)
            if reason is None:
                try:
                    with rollback_on_error(self):
                        return self._measured(batch)
                except RuntimeError as error:
                    if "donated buffers" not in str(error):
                        raise
                frontier, reason = live.own.frontier(compiled=True)
            self._measure_frontier(batch, frontier, reason)
        return Prepared()

    def applied(self, problem: Problem, settings: Settings, part: Evaluation) -> Tensor:
        if settings.lr == 0:
            return self.dual.held(problem.layout, part.weight, self.multipliers)
        return self._applied(problem, part, self._leverage(settings))

    def finish(
        self,
        problem: Problem,
        settings: Settings,
        batch: Evaluation,
        prepared: Prepared,
        parts: int,
    ) -> Iteration:
        """Projections and saddle escapes skip the entries that the user zeroed in `.grad`."""
        self._follow(problem, batch)
        if not settings.lr:
            return self._rest(problem, batch)
        begun, raw = self._batch(problem, settings, batch), problem.parameters.gradients()
        correction, escape = (
            prepared.correction and prepared.correction.within(raw),
            prepared.escape,
        )
        if escape is not None and prepared.unforced is not None:
            escape = escape * (prepared.unforced | (problem.parameters.flatten(raw) != 0))
        sizes, decayed = self.step.sizes(settings, self.schedule), weight_decay.coupled(begun, raw)
        leverage = self._leverage(settings, sizes)
        return self._finish(begun, sizes, decayed, correction, escape, leverage, parts)

    def _measured(self, batch: Batch) -> Prepared:
        problem, evaluation = batch.problem, batch.evaluation
        try:
            with rollback_on_error(self):
                escape = self._measure(batch, live=True)
        except NoSecondDerivative as reason:
            problem.warn_once(
                f"The graph has no second derivative, as {reason}. {_WITHOUT_CURVATURE} "
                "step(closure) can measure both."
            )
            batch.scaled.has_products, self.saddle.pending = False, False
            escape = self._measure(batch, live=True)
        correction = self._correction(batch, self.step.sizes(batch.settings, self.schedule))
        if escape is None:
            return Prepared(correction)
        held = self.dual.held(problem.layout, evaluation.weight, self.multipliers)
        return Prepared(correction, escape, evaluation.gradient(held) == 0)

    def _measure_frontier(self, batch: Batch, frontier: Slopes, reason: str | None) -> None:
        problem, at, schedule = batch.problem, batch.evaluation, self.schedule
        problem.warn_once(
            f"The graph allows only the loop's own backward pass, as {reason}. The multipliers "
            f"enforce the constraints, without projections. {_WITHOUT_CURVATURE}"
        )
        at.has_products, self.saddle.pending = False, False
        self.dual.tracker.assume_noise(problem.layout)
        self._measure_constraints(problem, at, frontier)
        if schedule.due:
            self.step.assume_curvature()
            schedule.measured()
