"""When a measurement is due: at growing intervals, and within a share of the steps' own cost."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Counts
from torchsosp.minibatch.tuning import Tuning

# Rough costs, in ordinary steps. Timing them would make runs and ranks differ.
_BACKWARD, _JACOBIAN_PRODUCT, _HESSIAN_PRODUCT = 0.7, 1.5, 4.0


class Schedule(Stateful):
    """Of one kind of measurement.

    Attributes:
        last: the step of the last one.
        next, wait: the step of the next one, and the interval after that.
        spent: the cost of all so far, in ordinary steps.
    """

    _saved = declare("last next wait spent")

    def __init__(self, first_wait: int, growth: float, tuning: Tuning) -> None:
        self._first_wait, self._growth, self._tuning = first_wait, growth, tuning
        self.last, self.next, self.spent = 0, 0, 0.0
        self.wait: float = first_wait

    def due(self, step: int) -> bool:
        return step >= self.next and self.affordable(step)

    def affordable(self, step: int) -> bool:
        return self.spent <= self._tuning.measuring_share * (step + self._tuning.longest_wait)

    def done(self, step: int) -> None:
        self.last, self.next = step, step + round(self.wait)
        self.wait = min(self._tuning.longest_wait, self._growth * self.wait)

    def hasten(self, step: int) -> None:
        self.next = min(self.next, step)

    def restart(self) -> None:
        self.next, self.wait = 0, self._first_wait

    @contextmanager
    def paying(self, counts: Counts) -> Iterator[None]:
        before = _cost(counts)
        yield
        self.spent += _cost(counts) - before


def _cost(counts: Counts) -> float:
    passes = _BACKWARD * counts.gradients + _JACOBIAN_PRODUCT * counts.jacobian_products
    return passes + _HESSIAN_PRODUCT * counts.hessian_products
