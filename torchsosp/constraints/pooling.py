"""Rates in minibatch steps, whose result must not depend on how a batch is split.

A rate is a ratio of counts, and one sample says nothing of a gap between groups. So each part
contributes the ratio's linearization at the counts of earlier batches, which is a plain sum over
samples. The multipliers follow the true rate of the whole batch's counts, less its bias.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.calls import Call
from torchsosp.constraints.counting import USUAL_MARGIN, Counter, nonzero
from torchsosp.constraints.layout import Layout
from torchsosp.constraints.modules import Constraint
from torchsosp.constraints.rate import Rate

_DECAY = 0.95  # of the earlier batches' counts: a rare group needs a long memory


class Pool(Stateful):
    """Sums are flat: for each `Rate`, its true and smooth counts, their widening, Σ margin² and n.

    Attributes:
        earlier: the decayed sums of the batches so far; None before the first.
    """

    _saved = declare("earlier")
    _begun: frozenset[int] = frozenset()  # the rates that are known to have earlier samples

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
        if (known := self._known(position)) is None:
            # Until there are earlier counts, any size will do that is the same for all parts.
            steps = counter.steps(torch.full_like(counter.squares, USUAL_MARGIN))
            return call, _sums(counter, counter.smooth(steps), counter.widening(steps))
        known = known.to(counter.squares)
        true, smooth, widening, square = _parts(rate, known / nonzero(known[-1]))
        square = square + torch.finfo(square.dtype).eps
        steps, count = counter.steps(square.sqrt()), nonzero(counter.count)
        own = counter.smooth(steps)
        # To first order, larger margins widen the step for all samples.
        counts = own.addcmul(widening, counter.squares / square - count, value=0.5) / count
        (hits, totals), (usual_hits, usual_totals) = rate._cells(counts), rate._cells(smooth)
        divisor = nonzero(usual_totals)
        usual = usual_hits / divisor
        value = rate._value(usual + (hits - usual * totals) / divisor)
        call = call._replace(value=value, weight=rate._weight(true[1] * counter.count))
        return call, _sums(counter, own, counter.widening(steps))

    def _known(self, position: int) -> Tensor | None:
        """The rate's earlier sums, once it has seen a sample. Only until then it takes a wait."""
        span = self._spans[position]
        if self.earlier is None or len(self.earlier) < span.stop:
            return None
        if position not in self._begun and self.earlier[span.stop - 1] > 0:
            self._begun |= {position}
        return self.earlier[span] if position in self._begun else None

    def _after_load(self) -> None:
        self._begun = frozenset()

    def samples(self, sums: Tensor) -> float:
        """The most that any rate has seen."""
        return float(sums[[span.stop - 1 for span in self._spans.values()]].max())

    def joined(self, sums: Mapping[int, Tensor], like: Tensor) -> Tensor:
        parts = [
            sums[at].to(like) if at in sums else like.new_zeros(span.stop - span.start)
            for at, span in self._spans.items()
        ]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def settle(
        self, layout: Layout, sums: Tensor, parts: int, strict: Tensor, weight: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Take in a whole batch.

        Returns `strict` and `weight` with its rates' true ones, and what drives the multipliers.
        """
        earlier = sums[:0] if self.earlier is None else self.earlier
        if len(earlier) < len(sums):
            earlier = torch.cat([earlier, sums.new_zeros(len(sums) - len(earlier))])
        self.earlier = sums.add(earlier, alpha=_DECAY)
        columns = []
        for block in layout.blocks:
            if (rate := self._rates.get(block.position)) is None:
                columns.append((strict[block.span], weight[block.span], strict[block.span]))
            else:
                span = self._spans[block.position]
                counts, usual = (_parts(rate, one[span])[0] for one in (sums, self.earlier))
                columns.append(_settled(rate, counts, usual, parts))
        if not columns:
            return strict, weight, strict
        joined = [torch.cat(x) if len(x) > 1 else x[0] for x in zip(*columns, strict=True)]
        return joined[0], joined[1], joined[2]


def _settled(
    rate: Rate, counts: Tensor, usual: Tensor, parts: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The batch's flat value, its weight, and that value less its bias.

    The bias is what the batch's own mix of groups does to its value, if each group has its `usual`
    rate. A group that makes up most of a small batch is close to that batch's overall rate,
    whatever its true gap.
    """
    mixed = torch.stack([usual[0] / nonzero(usual[1]) * counts[1], counts[1]])
    value, biased, unbiased = rate._exact(counts, mixed, usual)
    weight = rate._weight(counts[1]).expand(value.shape) / parts
    present = weight.sign()
    driving = (value - (biased - unbiased)) * present
    return (value * present).ravel(), weight.ravel(), driving.ravel()


def _sums(counter: Counter, smooth: Tensor, widening: Tensor) -> Tensor:
    parts = counter.true, smooth, widening, counter.squares, counter.count
    return torch.cat([part.detach().reshape(-1) for part in parts])


def _parts(rate: Rate, sums: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    true, smooth, widening = sums[:-2].view(3, *rate._counts_shape)
    return true, smooth, widening, sums[-2]
