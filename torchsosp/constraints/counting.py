"""A classifier's rates as ratios of two counts, true and smooth."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsosp.constraints.batches import Samples

# Each sample's hit and total, from its prediction p and its label y for one class.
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

    def __init__(self, samples: Samples, metrics: Sequence[str], groups: int) -> None:
        self.samples, self._metrics, self._groups = samples, metrics, groups
        self._margins, self.predicted, nearest = _margins(samples.logits)
        weight = torch.ones_like(nearest) if samples.weight is None else samples.weight
        self.squares, self.count = (nearest.square() * weight).sum(), weight.sum()

    @property
    def own_size(self) -> Tensor:
        """One more sample, of a usual size, gives a tiny batch a gradient."""
        one = self.count / len(self._margins) if len(self._margins) else self.count + 1
        return ((self.squares + one * USUAL_MARGIN**2) / (self.count + one)).sqrt().nan_to_num(1.0)

    @cached_property
    def true(self) -> Tensor:
        return self.summed(self.each(self.predicted))

    def smooth(self, size: Tensor) -> Tensor:
        return self.summed(self.each(0.5 + torch.atan(self._margins / (_WIDTH * size)) / math.pi))

    @torch.no_grad()
    def widening(self, size: Tensor) -> Tensor:
        """The derivative of `smooth` by the logarithm of the size."""
        steps = self._margins / (_WIDTH * size)
        slopes = -steps / (math.pi * (1 + steps.square()))
        return self.summed(self.each(slopes) - self.each(torch.zeros_like(slopes)))

    def each(self, predicted: Tensor) -> Tensor:
        """The samples' own weighted terms, with the samples in the place of the groups."""
        target, classes = self.samples.target, predicted.shape[1]
        labels = torch.zeros_like(predicted)
        if target is not None:
            named = torch.arange(classes == 1, classes + (classes == 1), device=target.device)
            labels = (target[:, None] == named).to(predicted.dtype)
        if classes > 1 and "accuracy" in self._metrics:
            predicted, labels = (predicted * labels).sum(1, True), torch.ones_like(labels[:, :1])
        terms = [torch.stack(METRICS[name](predicted, labels)) for name in self._metrics]
        stacked = torch.stack(terms, 1).mT
        return stacked if self.samples.weight is None else stacked * self.samples.weight

    def summed(self, terms: Tensor) -> Tensor:
        if self.samples.group is None:
            return terms.sum(-1, keepdim=True)
        sums = terms.new_zeros(*terms.shape[:-1], self._groups)
        return sums.index_add(-1, self.samples.group, terms)


def _margins(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each class's lead over its best rival, the true predictions, and the winner's lead.

    A NaN or an infinite logit makes the predictions NaN, except -inf for a class that is ruled out.
    """
    if logits.dim() == 1:
        margins = logits[:, None]
        return margins, (margins > 0) + 0 * margins.detach(), logits
    ruled_out = logits == -math.inf
    first, second = logits.topk(2).values.unbind(1)
    floor = (second.where(second.isfinite(), first) - 10 * USUAL_MARGIN).detach()
    logits, second = logits.where(~ruled_out, floor[:, None]), second.maximum(floor)
    chosen = logits.argmax(1, keepdim=True) == torch.arange(logits.shape[1], device=logits.device)
    margins = logits - torch.where(chosen, second[:, None], first[:, None])
    return margins, chosen + 0 * margins.detach(), first - second
