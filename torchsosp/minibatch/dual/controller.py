"""The multipliers' state, and the order in which a batch changes it."""

from __future__ import annotations

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.dual import reach, rule, strict
from torchsosp.minibatch.entrywise import padded
from torchsosp.minibatch.probe.exactness import Exact
from torchsosp.minibatch.probe.units import Units
from torchsosp.minibatch.tuning import Tuning


class Controller(Stateful):
    """Keeps the values that the pure functions of this folder work on.

    Attributes:
        has_strict: whether any call has had `strict=`.
    """

    _saved = declare("dual offsets reach has_strict")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning, self.has_strict = tuning, False
        self.dual = rule.Dual._make([like] * len(rule.Dual._fields))
        self.offsets = strict.Offsets(like, like, like)
        self.reach = reach.Reach(like, like, like, like, like.bool())

    def follow(self, layout: Layout) -> None:
        """A constraint is new."""
        self.dual, self.offsets = padded(self.dual, layout), padded(self.offsets, layout)
        self.reach = padded(self.reach, layout)

    def expect_smaller(self, entries: Tensor) -> None:
        """From now on projections keep these entries near their bounds."""
        self.dual = self.dual._replace(scale=self.dual.scale.where(~entries, self.dual.scale / 10))

    def fill(self, at: Evaluation) -> None:
        """Put in stand-ins for the strict values that were not measured."""
        if self.has_strict:
            at.strict = strict.filled(self.offsets, at.readings)

    def update(
        self,
        problem: Problem,
        at: Evaluation,
        parts: int,
        multipliers: Tensor,
        units: Units,
        exact: Exact | None,
        forces: Tensor | None,
        clock: Clock,
    ) -> Tensor:
        """Take in a whole batch, and the `forces` of any projection. Returns the next λ."""
        layout, tuning, readings = problem.layout, self._tuning, _settled(problem, at, parts)
        if readings.strict is not None:
            self.offsets, self.has_strict = strict.learned(self.offsets, readings, tuning), True
        if exact is not None:
            readings = readings._replace(strict=readings.driving - exact.allowed)
        known = rule.Known(units, self.reach.lost, exact and exact.entries, forces)
        self.dual, multipliers = rule.update(
            layout, self.dual, multipliers, known, readings, clock, tuning
        )
        return multipliers

    def watch(self, problem: Problem, multipliers: Tensor, units: Units, clock: Clock) -> None:
        """Warn of bounds out of reach."""
        layout, dual = problem.layout, self.dual
        self.reach, futile = reach.watched(
            layout, self.reach, dual, multipliers, units, clock, self._tuning
        )
        for message in reach.warnings(layout, futile, dual, multipliers, clock):
            problem.warn_once(message)


def _settled(problem: Problem, at: Evaluation, parts: int) -> Readings:
    """What drives the multipliers. The batch's rates become those of its pooled counts."""
    if at.sums is None:
        return at.readings
    at.strict, at.weight, driving = problem.pool.settle(
        problem.layout, at.sums, parts, at.strict, at.weight
    )
    return Readings(at.values, driving, at.weight)
