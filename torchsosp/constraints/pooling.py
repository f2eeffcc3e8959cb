"""Rates in minibatch steps, whose result must not depend on how a batch is split.

A rate is a ratio of counts, and one sample says nothing of a gap between groups. So each part
contributes the ratio's linearization at the counts of earlier batches, which is a plain sum over
samples. The multipliers follow the true rate of the whole batch's counts, less its bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.counting import USUAL_MARGIN, Counter
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Call, Constraint
from torchsosp.constraints.rate import Rate

_DECAY = 0.95  # of the earlier batches' counts: a rare group needs a long memory


class Pool(Stateful):
    """Sums are flat: for each `Rate`, its true and smooth counts, their widening, Σ margin² and n.

    Attributes:
        earlier: the decayed sums of the batches so far; None before the first.
    """

    _saved = declare("earlier")

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.earlier: Tensor | None = None
        self._rates = {at: one for at, one in enumerate(constraints) if isinstance(one, Rate)}
        self._spans, self._size = {}, 0
        for at, rate in self._rates.items():
            self._spans[at] = slice(self._size, self._size + 3 * math.prod(rate._counts_shape) + 2)
            self._size = self._spans[at].stop

    @property
    def size(self) -> int:
        return self._size

    def linearized(self, position: int, call: Call) -> tuple[Call, Tensor]:
        """The call that a step should differentiate, and its sums."""
        rate, counter = self._rates[position], call.counter
        known = None
        if self.earlier is not None and len(self.earlier) >= self._spans[position].stop:
            known = self.earlier[self._spans[position]].to(counter.squares)
        if known is None or not known[-1] > 0:
            # Until there are earlier counts, any size will do that is the same for all parts.
            size = torch.full_like(counter.squares, USUAL_MARGIN)
            return call, _sums(counter, counter.smooth(size), size)
        true, smooth, widening, square = _parts(rate, known / known[-1])
        size = (square + torch.finfo(square.dtype).eps).sqrt()
        own, count = counter.smooth(size), counter.count.where(counter.count > 0, 1)
        # To first order, larger margins widen the step for all samples.
        counts = own / count + widening * (counter.squares / count / size**2 - 1) / 2

        def ratio(pool: Callable[[Tensor], Tensor]) -> Tensor:
            (hits, totals), (usual_hits, usual_totals) = pool(counts), pool(smooth)
            divisor = usual_totals.where(usual_totals > 0, 1)
            usual = usual_hits / divisor
            return usual + (hits - usual * totals) / divisor

        weight = rate._exact(true * counter.count)[1]
        return call._replace(value=rate._value(ratio), weight=weight), _sums(counter, own, size)

    def samples(self, sums: Tensor) -> float:
        """The most that any rate has seen."""
        return float(sums[[span.stop - 1 for span in self._spans.values()]].max())

    def joined(self, sums: Mapping[int, Tensor], like: Tensor) -> Tensor:
        flat = like.new_zeros(self._size)
        for position, own in sums.items():
            flat[self._spans[position]] = own
        return flat

    def settle(
        self, layout: Layout, sums: Tensor, parts: int, strict: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take in a whole batch.

        Returns `strict` and `weight` with its rates' true ones, and what drives the multipliers.
        """
        earlier = sums[:0] if self.earlier is None else self.earlier
        self.earlier = sums + _DECAY * torch.cat(
            [earlier, sums.new_zeros(len(sums) - len(earlier))]
        )
        strict, weight, driving = strict.clone(), weight.clone(), strict.clone()
        for block in layout.blocks:
            if (rate := self._rates.get(block.position)) is not None:
                span = self._spans[block.position]
                counts, usual = (_parts(rate, one[span])[0] for one in (sums, self.earlier))
                value, seen = rate._exact(counts)
                weight[block.span] = seen.expand(value.shape).reshape(-1) / parts
                present = weight[block.span].sign()
                strict[block.span] = value.reshape(-1) * present
                driving[block.span] = (value - _bias(rate, counts, usual)).reshape(-1) * present
        return strict, weight, driving


def _bias(rate: Rate, counts: Tensor, usual: Tensor) -> Tensor:
    """What a batch's own mix of groups does to its value, if each group has its `usual` rate.

    A group that makes up most of a small batch is close to that batch's overall rate, whatever
    its true gap.
    """
    rates = usual[0] / usual[1].where(usual[1] != 0, 1)
    mixed = torch.stack([rates * counts[1], counts[1]])
    return rate._exact(mixed)[0] - rate._exact(usual)[0]


def _sums(counter: Counter, smooth: Tensor, size: Tensor) -> Tensor:
    parts = counter.true, smooth, counter.widening(size), counter.squares, counter.count
    return torch.cat([part.detach().reshape(-1) for part in parts])


def _parts(rate: Rate, sums: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    true, smooth, widening = sums[:-2].view(3, *rate._counts_shape)
    return true, smooth, widening, sums[-2]
