"""The same step in two halves, for a loop that runs the backward pass itself."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import declare, rollback_on_error, tentative
from torchsosp.autodiff.evaluation import Evaluation, NoSecondDerivative
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Iteration, Settings
from torchsosp.minibatch.engine import Engine, Step
from torchsosp.minibatch.preconditioner import Pieces
from torchsosp.minibatch.projection import Correction


class Prepared(NamedTuple):
    """What a step needs from the graph of its batch's first part."""

    correction: Correction | None = None
    escape: Tensor | None = None
    unforced: Tensor | None = None  # with `escape`: the entries whose true gradient is zero


class LoopEngine(Engine):
    """`prepare` and `applied` come before a backward pass, and `finish` after the last one.

    Attributes:
        parts: how many the last batch was accumulated from.
    """

    _saved = declare("parts")
    parts: int = 1

    def prepare(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Prepared:
        step = self._begin(problem, settings, evaluation)
        if step is None:
            return Prepared()
        escape = self._measure_live(step) if self.needs_products else None
        correction = None
        if self.dual.has_exact:
            with tentative(self.dual):  # the update also moves the bounds that are eased in
                self._update_multipliers(problem, settings, evaluation)
                correction = self._correction(step)
        if escape is None:
            return Prepared(correction)
        held = self.dual.held(problem.layout, evaluation, self.multipliers)
        return Prepared(correction, escape, evaluation.gradient(held) == 0)

    def applied(self, problem: Problem, settings: Settings, evaluation: Evaluation) -> Tensor:
        """The multipliers for this part, as if it were the whole batch."""
        self._follow(problem, evaluation)
        if settings.lr == 0:
            return self.dual.held(problem.layout, evaluation, self.multipliers)
        with tentative(self.dual):
            applied, _ = self._update_multipliers(problem, settings, evaluation)
            if self.parts > 1:
                applied = applied * self.dual.shares(problem.layout, evaluation)
        return applied

    def finish(
        self,
        problem: Problem,
        settings: Settings,
        batch: Evaluation,
        raw: Pieces,
        prepared: Prepared,
        parts: int,
    ) -> Iteration:
        """`raw` is `.grad` as it stands. What it masks, no projection or escape moves."""
        step = self._begin(problem, settings, batch)
        if step is None:
            return self._rest(problem, batch)
        _, self.multipliers = self._update_multipliers(problem, settings, batch)
        self.parts, (correction, escape, unforced) = parts, prepared
        if correction is not None:
            self.dual.arrived = correction.share
            pairs = zip(correction.positions, correction.moves, strict=True)
            moves = [_where_moving(move, raw[at]) for at, move in pairs]
            correction = correction._replace(moves=moves)
        if escape is not None and unforced is not None:
            escape = escape * (unforced | (problem.parameters.flatten(raw) != 0))
        return self._finish(step, raw, correction, escape)

    def _measure_live(self, step: Step) -> Tensor | None:
        try:
            with rollback_on_error(self):
                return self._measure(step, live=True)
        except NoSecondDerivative as reason:
            step.problem.warn_once(
                f"The graph has no second derivative, as {reason}. Training goes on with a typical "
                "curvature for a network of this depth, and does not look for saddles. "
                "step(closure) can measure both."
            )
        step.scaled.has_products, self.saddle.pending = False, False
        return self._measure(step, live=True)


def _where_moving(move: Tensor, gradient: Tensor | None) -> Tensor:
    return torch.zeros_like(move) if gradient is None else move * (gradient != 0)
