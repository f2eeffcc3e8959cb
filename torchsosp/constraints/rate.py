"""What the constraints on a classifier's rates share."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.batches import Samples
from torchsosp.constraints.checks import Check
from torchsosp.constraints.counting import Counter, nonzero, tally
from torchsosp.constraints.limited import Limits, excesses, sides
from torchsosp.constraints.modules import Call
from torchsosp.constraints.tallied import Tallied


class Rate(Tallied):
    """Its quantities are made of ratios of counts, so parts of a batch can be pooled exactly."""

    _takes_tensors = False
    classes: int | None = None  # older pickles lack it

    @property
    @abstractmethod
    def _metrics(self) -> list[str]: ...

    @property
    @abstractmethod
    def _group_count(self) -> int: ...

    @property
    def _limits(self) -> Limits:
        """The least and the most that each quantity may be."""
        return self._stored_limits

    @property
    def _called_limits(self) -> Limits:  # type: ignore[override]
        """The present ones, as it is the step that turns the pooled counts into a value."""
        return self._limits

    def _cells(self, counts: Tensor) -> Tensor:
        """The hits and totals of all the rates that the quantities are made of."""
        return counts

    def _combined(self, rates: Tensor) -> Tensor:
        """The quantities, which are linear in the rates of the `_cells`."""
        return rates

    @property
    def _counts_shape(self) -> tuple[int, ...]:
        classes = 1 if "accuracy" in self._metrics else self.classes or 1
        return 2, len(self._metrics), classes, self._group_count

    def _shaped(self, cells: Tensor, *leading: int) -> Tensor:
        """Without the dimensions that this constraint does not have."""
        return cells.reshape([*leading, *(side for side in self._counts_shape[1:] if side > 1)])

    def _value(self, rates: Tensor) -> Tensor:
        quantities = self._shaped(self._combined(rates))
        return excesses(quantities, quantities, *self._limits)

    def _exact(self, *counts: Tensor) -> tuple[Tensor, ...]:
        """The value for each of these counts, in one go."""
        hits, totals = self._cells(torch.stack(counts, 1))
        quantities = self._shaped(self._combined(hits / nonzero(totals)), len(counts))
        stacked = len(sides(limits := self._limits)) == 2
        return excesses(quantities, quantities, *limits).unbind(int(stacked))

    def _weight(self, totals: Tensor) -> Tensor:
        return self._shaped(totals.nan_to_num(1.0))

    def _call(self, samples: Samples, checks: list[Check]) -> Call:
        counter = Counter(samples, self._metrics, self._group_count)
        value, strict = self._exact(counter.smooth(counter.steps(counter.own_size)), counter.true)
        call = Call(value, self._weight(counter.true[1]), strict=strict.detach(), checks=checks)
        summary = partial(self._tally, samples)
        return call._replace(tally=summary, inputs=samples.counted, counter=counter)

    def _tally(self, samples: Samples) -> Tensor:
        return tally(Counter(samples.counted(), self._metrics, self._group_count), self._metrics)


def checked_count(value: Any, argument: str) -> int:
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(number, Integral) or isinstance(number, bool) or number < 2:
        raise ValueError(f"Invalid {argument}={value!r}: give their number, an int of at least 2.")
    return int(number)


def needed_samples(limit: float, risk: float) -> float:
    """The fewest that can show a rate of at least `limit`: all of them must be hits."""
    return math.inf if limit >= 1 else math.ceil(math.log(risk) / math.log(limit)) if limit else 0
