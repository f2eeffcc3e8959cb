"""What the constraints on a classifier's rates share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.batches import Samples
from torchsosp.constraints.counting import Counter
from torchsosp.constraints.limited import Limits, excesses
from torchsosp.constraints.modules import Call
from torchsosp.constraints.tallied import Tallied

Ratio = Callable[[Callable[[Tensor], Tensor]], Tensor]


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

    @abstractmethod
    def _combined(self, ratio: Ratio) -> Tensor:
        """The quantities. `ratio(f)` is f(hits) / f(totals), or its linearization."""

    @property
    def _counts_shape(self) -> tuple[int, ...]:
        classes = 1 if "accuracy" in self._metrics else self.classes or 1
        return 2, len(self._metrics), classes, self._group_count

    def _shaped(self, cells: Tensor) -> Tensor:
        """Without the dimensions that this constraint does not have."""
        return cells.reshape([side for side in self._counts_shape[1:] if side > 1])

    def _value(self, ratio: Ratio) -> Tensor:
        quantities = self._shaped(self._combined(ratio))
        return excesses(quantities, quantities, *self._limits)

    def _exact(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and each entry's weight."""

        def ratio(pool: Callable[[Tensor], Tensor]) -> Tensor:
            hits, totals = pool(counts)
            return hits / totals.where(totals != 0, 1)

        return self._value(ratio), self._shaped(counts[1].detach().nan_to_num(1.0))

    def _call(self, samples: Samples) -> Call:
        counter = Counter(samples, self._metrics, self._group_count)
        value, _ = self._exact(counter.smooth(counter.own_size))
        strict, weight = self._exact(counter.true)
        tally = partial(self._tally, counter)
        return Call(value, weight, None, strict, tally, counter=counter, inputs=samples)

    def _tally(self, counter: Counter) -> Tensor:
        """The counts, their moments for each position and for each sequence, and the samples."""
        samples, terms = counter.samples, counter.each(counter.predicted).cpu().double()
        group = torch.zeros(terms.shape[-1], dtype=torch.long, device="cpu")
        group = group if samples.group is None else samples.group.cpu()
        if "f1" in self._metrics:  # it follows from hits among the predicted or labelled
            terms = torch.stack([terms[0], 2 * terms[1] - terms[0]])
        count, parts = self._group_count, [_summed(terms, group, self._group_count)]
        parts.append(_summed(_moments(terms), group, count))
        if samples.sequence is not None:
            keys, cluster = (samples.sequence.cpu() * count + group).unique(return_inverse=True)
            terms, group = _summed(terms, cluster, len(keys)), keys % count
        parts.append(_summed(_moments(terms), group, count))
        return torch.cat([*parts, torch.full_like(parts[0][:1], len(samples.logits))])


def checked_count(value: Any, argument: str) -> int:
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if not isinstance(number, Integral) or isinstance(number, bool) or number < 2:
        raise ValueError(f"Invalid {argument}={value!r}: give their number, an int of at least 2.")
    return int(number)


def _summed(terms: Tensor, index: Tensor, size: int) -> Tensor:
    return terms.new_zeros(*terms.shape[:-1], size).index_add_(-1, index, terms)


def _moments(terms: Tensor) -> Tensor:
    hits, totals = terms
    return torch.stack([hits * hits, hits * totals, totals * totals])


def needed_samples(limit: float, risk: float) -> float:
    """The fewest that can show a rate of at least `limit`: all of them must be hits."""
    return math.inf if limit >= 1 else math.ceil(math.log(risk) / math.log(limit)) if limit else 0
