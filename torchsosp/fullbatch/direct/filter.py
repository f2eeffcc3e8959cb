"""The line search of Wächter and Biegler, with its second-order corrections and constants.

See "On the implementation of an interior-point filter line-search algorithm for large-scale
nonlinear programming". A step must lower the violation or the barrier loss, against each earlier
pair that the filter holds. So no penalty has to be chosen.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsosp._state import Stateful, declare
from torchsosp.fullbatch.direct.standard_form import Iterate, Program
from torchsosp.linalg import Array

_VIOLATION_MARGIN, _LOSS_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8  # what counts as a sufficient decrease
_SLOPE_POWER, _VIOLATION_POWER = 2.3, 1.1  # in the switching condition
_CORRECTIONS, _CORRECTION_PROGRESS = 4, 0.99  # at most so many, while each lowers the violation
_SHORTEST = 1e-5  # of the longest step: below it, feasibility restoration takes over
_FUNNEL = 1e4  # the violation stays within this factor of the first, and is small below 1 / that
LEAST_FRACTION = 0.99  # of the way to the boundary that a step may go; it tends to 1 as μ falls


class Direction(NamedTuple):
    step: Array
    slope: float  # of the barrier loss along it
    corrected: Callable[[Array], Array]  # the step that removes other residuals instead


class Filter(Stateful):
    _saved = declare("pairs first_violation")

    def __init__(self) -> None:
        self.pairs: list[list[float]] = []
        self.first_violation = 1.0

    def admits(self, point: Iterate, weight: float) -> bool:
        violation, loss = point.violation, point.barrier_loss(weight)
        dominated = any(violation >= a and loss >= b for a, b in self.pairs)
        return violation < _FUNNEL * self.first_violation and not dominated

    def add(self, point: Iterate, weight: float) -> None:
        self.pairs = [*self.pairs, _margins(point, weight)]

    def search(
        self, program: Program, start: Iterate, direction: Direction, weight: float, noise: float
    ) -> tuple[Iterate, float] | None:
        """The next point and the step's length. `noise` is the loss's relative rounding error."""
        fraction = max(LEAST_FRACTION, 1 - weight)
        length = longest = start.to_boundary(direction.step, fraction)
        while length >= _SHORTEST * longest:
            first = trial = program.moved(start, length * direction.step)
            correcting = length == longest and first and first.violation >= start.violation > 0
            residuals, share = start.residuals, length
            for attempt in range(_CORRECTIONS + 1):
                if trial is None:
                    break
                if self._accepts(start, trial, length, direction.slope, weight, noise):
                    return trial, length
                if not correcting or attempt == _CORRECTIONS:
                    break
                residuals, before = share * residuals + trial.residuals, trial.violation
                step = direction.corrected(residuals)
                share = start.to_boundary(step, fraction)
                trial = program.moved(start, share * step)
                correcting = trial is not None and trial.violation < _CORRECTION_PROGRESS * before
            length /= 2
        return None

    def _accepts(
        self,
        start: Iterate,
        trial: Iterate,
        length: float,
        slope: float,
        weight: float,
        noise: float,
    ) -> bool:
        before, loss = start.barrier_loss(weight), trial.barrier_loss(weight)
        if not (np.isfinite(loss) and self.admits(trial, weight)):
            return False
        loss -= noise * abs(before)
        descending = length * max(-slope, 0) ** _SLOPE_POWER > start.violation**_VIOLATION_POWER
        sufficient = descending and loss <= before + _ARMIJO * length * slope
        if descending and start.violation <= self.first_violation / _FUNNEL:
            return sufficient
        violation_to_beat, loss_to_beat = _margins(start, weight)
        if trial.violation > violation_to_beat and loss > loss_to_beat:
            return False
        if not sufficient:
            self.add(start, weight)
        return True


def _margins(point: Iterate, weight: float) -> list[float]:
    violation = point.violation
    return [
        (1 - _VIOLATION_MARGIN) * violation,
        point.barrier_loss(weight) - _LOSS_MARGIN * violation,
    ]
