"""The same step in two halves, for a loop that runs the backward pass itself."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchsosp._state import rollback_on_error
from torchsosp.autodiff.evaluation import Evaluation, NoSecondDerivative
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Settings
from torchsosp.minibatch.directions.stacks import Pieces
from torchsosp.minibatch.engine import Engine
from torchsosp.minibatch.projection import Correction
from torchsosp.minibatch.steps.step import Batch


class Prepared(NamedTuple):
    """What a step needs from the graph of its batch's first part."""

    correction: Correction | None = None
    escape: Tensor | None = None
    unforced: Tensor | None = None  # with `escape`: the entries whose true gradient is zero


class LoopEngine(Engine):
    """`admit`, `prepare` and `applied` come before a backward pass, and `finish` after the last."""

    @property
    def needs_graph(self) -> bool:
        """Whether `prepare` has anything to do."""
        return self._measuring or (self.dual.has_exact and self.violated)

    @property
    def measures(self) -> bool:
        """Whether `prepare` takes second derivatives."""
        return self._measuring

    def admit(self, problem: Problem, evaluation: Evaluation) -> None:
        if self._subsolver in ("gauss-newton", "krylov"):
            problem.warn_once(
                f"subsolver={self._subsolver!r} evaluates trial points, so it needs step(closure). "
                "After constrain(), training goes on with the layerwise step."
            )
        self.step.survey(problem, evaluation)
        self._follow(problem, evaluation)

    def prepare(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Prepared:
        batch = self._begin(problem, settings, evaluation)
        if batch is None:
            return Prepared()
        escape = self._measure_live(batch) if self._measuring else None
        correction = self._correction(batch, self.step.sizes(settings, self.schedule))
        if escape is None:
            return Prepared(correction)
        held = self.dual.held(problem.layout, evaluation.weight, self.multipliers)
        return Prepared(correction, escape, evaluation.gradient(held) == 0)

    def applied(self, problem: Problem, settings: Settings, part: Evaluation) -> Tensor:
        if settings.lr == 0:
            return self.dual.held(problem.layout, part.weight, self.multipliers)
        leverage = self._leverage(settings)
        return self.dual.applied(problem.layout, part.readings, self.multipliers, leverage)

    def finish(
        self,
        problem: Problem,
        settings: Settings,
        evaluation: Evaluation,
        raw: Pieces,
        prepared: Prepared,
        parts: int,
    ) -> Iteration:
        """`raw` is `.grad` as it stands. What it masks, no projection or escape moves."""
        batch = self._begin(problem, settings, evaluation)
        if batch is None:
            return self._rest(problem, evaluation)
        correction, escape, unforced = prepared
        if escape is not None and unforced is not None:
            escape = escape * (unforced | (problem.parameters.flatten(raw) != 0))
        sizes = self.step.sizes(settings, self.schedule)
        return self._finish(batch, sizes, raw, correction and correction.within(raw), escape, parts)

    def _measure_live(self, batch: Batch) -> Tensor | None:
        try:
            with rollback_on_error(self):
                return self._measure(batch, live=True)
        except NoSecondDerivative as reason:
            batch.problem.warn_once(
                f"The graph has no second derivative, as {reason}. Training goes on with a typical "
                "curvature for a network of this depth, and does not look for saddles. "
                "step(closure) can measure both."
            )
        batch.scaled.has_products, self.saddle.pending = False, False
        return self._measure(batch, live=True)
