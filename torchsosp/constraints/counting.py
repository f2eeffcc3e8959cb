"""A classifier's rates as ratios of two counts, true and smooth."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsosp.constraints.batches import Samples

# Each sample's hit and total, from its prediction p and its label y for one class. Both are linear
# in p.
METRICS: dict[str, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    "recall": lambda p, y: (p * y, y),
    "precision": lambda p, y: (p * y, p),
    "false_positive_rate": lambda p, y: (p * (1 - y), 1 - y),
    "positive_rate": lambda p, _: (p, torch.ones_like(p)),
    "accuracy": lambda p, y: (p * y + (1 - p) * (1 - y), torch.ones_like(p)),
    "f1": lambda p, y: (p * y, (p + y) / 2),
}

USUAL_MARGIN = 3.0
_WIDTH = 0.25  # a sharper step leaves a lower loss, but is noisier and less accurate


class Counter:
    """Counts of one batch, in the shape (hits and totals, metrics, classes, groups).

    A prediction's smooth stand-in is a step in its margin. The step's width follows the margins'
    size. Otherwise scaling the logits would meet a bound in the stand-in alone, and ruin the loss.
    Unlike a sigmoid's, its slope fades slowly, so confident errors can be undone.

    Attributes:
        squares: the weighted sum of each sample's squared distance to another prediction.
        count: the sum of the weights.
    """

    def __init__(
        self, samples: Samples, metrics: Sequence[str], groups: int, skipped: int | None = None
    ) -> None:
        self.samples, self._groups = samples, groups
        margins, chosen, nearest = _margins(samples.logits)
        broken = 0 * margins.detach()  # NaN for a NaN or an infinite logit
        predicted, target = chosen + broken, samples.target
        if target is None:
            labels = margins.new_zeros(())
        elif len(margins) > 1 and "accuracy" in metrics:  # only the true class matters
            margins, labels = margins.gather(0, target[None]), margins.new_ones(())
            predicted = predicted.gather(0, target[None]) + broken.sum(0)
        else:
            labels = (target == _classes(samples.logits)).to(margins.dtype)
        if skipped is not None:  # this class gets no counts
            margins, predicted, labels = (
                torch.cat([x[:skipped], x[skipped + 1 :]]) for x in (margins, predicted, labels)
            )
        self._margins, self.predicted = margins, predicted
        weight = samples.kept if samples.weight is None else samples.weight
        # A sample's terms are its offsets, plus its slopes times its prediction.
        self._offsets, self._slopes = _lines(metrics, labels, self._margins, weight)
        self._base = self._summed(self._offsets)
        if weight is None:
            self.squares, self.count = nearest.square().sum(), nearest.new_full((), len(nearest))
        else:
            self.squares = (nearest.square() * weight).sum()
            self.count = weight.sum(dtype=nearest.dtype)

    @property
    def own_size(self) -> Tensor:
        """One more sample, of a usual size, gives a tiny batch a gradient."""
        samples = self.samples
        one: Tensor | float = 1.0
        if samples.weight is not None:
            number = len(samples.weight) if samples.kept is None else samples.kept.sum()
            one = nonzero(self.count) / (number + (number == 0))
        return ((self.squares + one * USUAL_MARGIN**2) / (self.count + one)).sqrt().nan_to_num(1.0)

    @cached_property
    def true(self) -> Tensor:
        return self._summed(self._slopes * self.predicted, self._base)

    def steps(self, size: Tensor) -> Tensor:
        """The margins in units of the step's width."""
        return self._margins / (_WIDTH * size)

    def smooth(self, steps: Tensor) -> Tensor:
        return self._summed(self._slopes * (0.5 + steps.atan() / math.pi), self._base)

    @torch.no_grad()
    def widening(self, steps: Tensor) -> Tensor:
        """The derivative of `smooth` by the logarithm of the size."""
        return self._summed(self._slopes / (steps + steps.reciprocal())) / -math.pi

    def each(self) -> Tensor:
        """The samples' own weighted true terms, with the samples in the place of the groups."""
        return self._offsets + self._slopes * self.predicted

    def _summed(self, terms: Tensor, base: Tensor | None = None) -> Tensor:
        if self.samples.group is None:
            sums = terms.sum(-1, keepdim=True)
            return sums if base is None else base + sums
        base = terms.new_zeros(*terms.shape[:-1], self._groups) if base is None else base
        return base.index_add(-1, self.samples.group, terms)


def tally(counter: Counter, metrics: Sequence[str]) -> Tensor:
    """What an audit keeps of a batch's units, which are its sequences, or else its rows.

    Each cell of the counts gets 24 numbers. Four are the sums of a unit's hits and total in that
    group and in all groups, and 16 those of their products. Three are the largest total that a
    sequence has in that group, in the others and in all; they are 0 for rows. The last counts the
    units.
    """
    samples, groups = counter.samples, counter.true.shape[-1]
    own = counter.each().cpu().double()
    if "f1" in metrics:  # it follows from hits among the predicted or labelled
        own = torch.stack([own[0], 2 * own[1] - own[0]])
    rows = torch.arange(own.shape[-1], device="cpu")
    group = 0 * rows if samples.group is None else samples.group.cpu()
    unit = rows if samples.sequence is None else samples.sequence.cpu().unique(True, True)[1]
    units = int(unit.max()) + 1 if len(unit) else 0
    whole, longest = _added(own, unit, units), own.new_zeros(3, *own.shape[1:-1], groups)
    if units < len(rows):
        pairs, pair = (unit * groups + group).unique(return_inverse=True)
        own, unit, group = _added(own, pair, len(pairs)), pairs // groups, pairs % groups
        longest[0].scatter_reduce_(-1, group.expand_as(own[1]), own[1], "amax")
        longest[2] = whole[1].amax(-1, keepdim=True)
        longest[1] = longest[2].minimum(longest[0].sum(-1, keepdim=True) - longest[0])
    sums = _added(own, group, groups)
    upper = torch.stack([_added(own * one, group, groups) for one in (*own, *whole[..., unit])], 1)
    corner = (whole * whole[:, None]).sum(-1, keepdim=True).expand_as(upper[:, 2:])
    products = torch.cat([upper, torch.cat([upper[:, 2:].transpose(0, 1), corner], 1)])
    overall, count = sums.sum(-1, keepdim=True).expand_as(sums), torch.full_like(sums[:1], units)
    return torch.cat([sums, overall, products.flatten(0, 1), longest, count])


def _added(terms: Tensor, index: Tensor, size: int) -> Tensor:
    return terms.new_zeros(*terms.shape[:-1], size).index_add_(-1, index, terms)


def nonzero(divisor: Tensor) -> Tensor:
    """With 1 in the place of 0."""
    return divisor + (divisor == 0)


def _lines(
    metrics: Sequence[str], labels: Tensor, like: Tensor, weight: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The terms for a prediction of 0, and what a prediction of 1 adds to them."""
    ends = torch.arange(2, dtype=like.dtype, device=like.device)[:, None, None]
    hits, totals = zip(*(METRICS[name](ends, labels) for name in metrics), strict=True)
    terms = torch.stack([one.expand(2, *like.shape) for one in hits + totals], 1)
    low, high = (terms if weight is None else terms * weight).unflatten(1, (2, len(metrics)))
    return low, high - low


def _margins(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each class's lead over its best rival, whether it is predicted, and the winner's lead.

    The first two have a row for each class. A logit of -inf rules its class out.
    """
    if logits.dim() == 1:
        return logits[None], logits[None] > 0, logits
    ruled_out = logits == -math.inf
    first, second = logits.topk(2).values.unbind(1)
    floor = torch.where(second == -math.inf, first, second).detach() - 10 * USUAL_MARGIN
    logits, second = torch.where(ruled_out, floor[:, None], logits), second.maximum(floor)
    chosen = logits.argmax(1) == _classes(logits)
    return logits.T - torch.where(chosen, second, first), chosen, first - second


def _classes(logits: Tensor) -> Tensor | int:
    """As a column. With one logit there is only the positive class."""
    return 1 if logits.dim() == 1 else torch.arange(logits.shape[1], device=logits.device)[:, None]
