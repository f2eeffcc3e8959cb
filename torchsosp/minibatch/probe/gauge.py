"""Measuring the units on the steps where that is worth its cost."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Slopes
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.dual.controller import Controller
from torchsosp.minibatch.dual.rule import LIKELY, lag
from torchsosp.minibatch.entrywise import padded
from torchsosp.minibatch.primal.step import Batch
from torchsosp.minibatch.probe.schedule import Schedule
from torchsosp.minibatch.probe.units import Pulls, Units, pulls, renewed
from torchsosp.minibatch.tuning import Tuning

_GROWTH = 1.4  # of the intervals
_AT_CEILING = 0.9


class Measured(NamedTuple):
    """A measurement that later parts of its batch may add to."""

    before: Units
    gain: float  # of the running mean
    pulls: Pulls | None


class Gauge(Stateful):
    """An entry is measured as soon as it is violated, and then at growing intervals.

    While its multiplier is at the ceiling, the intervals stay short. While all bounds have slack,
    nothing is measured.

    Attributes:
        until: before this step, a batch is measured if it has an entry that needs it.
    """

    _saved = declare("units schedule until")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning, self.until = tuning, 0
        self.units, self.schedule = Units(like, like, like.bool()), Schedule(1, _GROWTH, tuning)

    def due(self, step: int) -> bool:
        return step < self.until

    def request(self, step: int) -> None:
        self.until = step + self._tuning.longest_wait

    def restart(self, step: int) -> None:
        self.schedule.restart()
        self.request(step)

    def follow(self, layout: Layout, step: int) -> None:
        """A constraint is new."""
        self.units = padded(self.units, layout)
        self.restart(step)

    def demand(
        self, layout: Layout, controller: Controller, multipliers: Tensor, step: int
    ) -> Tensor:
        """The entries that need a measurement at this step."""
        schedule, dual, wanted = self.schedule, controller.dual, ~self.units.known
        if not schedule.affordable(step):
            return wanted.zero_()
        if step >= schedule.next:
            wanted.fill_(True)
        elif step >= schedule.last + max(self._tuning.memory, schedule.wait / 4):
            wanted |= multipliers.abs() > _AT_CEILING * dual.peak.maximum(self.units.unit)
        return wanted & _active(layout, controller, dual.value, multipliers)

    def measure(self, batch: Batch, slopes: Slopes, controller: Controller) -> Measured | None:
        step, seen = batch.clock.step, batch.evaluation.weight > 0
        wanted = self.demand(batch.problem.layout, controller, batch.multipliers, step)
        if not bool((wanted | (self.units.unit == 0)).logical_and_(seen).any()):
            self.until = self.until if bool(wanted.any()) else 0
            return None
        steps, self.until = step - self.schedule.last, 0
        begun = Measured(self.units, steps / (steps + self._tuning.unit_memory), None)
        measured = self.refine(batch, controller, begun, 1, slopes)
        if bool(self.units.known.any()):
            self.schedule.done(step)
        return measured

    def refine(
        self, batch: Batch, controller: Controller, so_far: Measured, parts: int, slopes: Slopes
    ) -> Measured:
        """Measure on the last of a batch's `parts`."""
        problem, at, dual, tuning = batch.problem, batch.evaluation, controller.dual, self._tuning
        layout, seen = problem.layout, at.weight > 0
        active = _active(layout, controller, at.strict.maximum(dual.value), batch.multipliers)
        sizes = layout.pooled(dual.scale.maximum(at.strict.abs())) * seen
        with self.schedule.paying(problem.counts):
            found = pulls(problem, at, slopes, so_far.before, active, sizes, tuning)
        found = found if so_far.pulls is None else so_far.pulls.joined(found, parts)
        # Learning may reach a bound that it has not met yet, so that gets time.
        on_course = (
            ((dual.course > 0) | (dual.age == 0))
            & layout.inequality
            & (lag(layout, dual, dual.scale) < LIKELY)
        )
        urgency = ((dual.age + 1) / tuning.patience).sqrt_().clamp_(1 - batch.clock.pace, 1)
        urgency.masked_fill_(~on_course, 1)
        for span in layout.indexed_spans:  # they share one unit
            active[span], sizes[span], urgency[span] = active[span].any(), sizes[span].max(), 1
        self.units = renewed(so_far.before, found, active, sizes, urgency, so_far.gain, tuning)
        return so_far._replace(pulls=found)


def _active(layout: Layout, controller: Controller, values: Tensor, multipliers: Tensor) -> Tensor:
    """Violated, or with a multiplier. A bound that is out of reach keeps its unit."""
    return ((values.maximum(multipliers) > 0) | ~layout.inequality) & ~controller.reach.lost
