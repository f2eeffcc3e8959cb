"""Estimates of the constraints' values on all the data, from their values on batches."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.tuning import Tuning

_SAME = 1e-4  # of the change before: what kernels that are not deterministic may leave


class Tracked(NamedTuple):
    values: Tensor  # averaged over a few batches, unless they are exact
    size: Tensor  # the root mean square of one batch's values
    seen: Tensor  # 1 for the entries that this batch had, else 0
    coverage: Tensor | None  # how many `index=` entries each stands for; None if there are none


def coverage_of(layout: Layout, seen: Tensor) -> Tensor | None:
    spans = [block.span for block in layout.blocks if block.indexed]
    if not spans:
        return None
    coverage = torch.ones_like(seen)
    for span in spans:
        coverage[span] = len(seen[span]) / seen[span].sum().clamp_min(1)
    return coverage


class Tracker(Stateful):
    """Averages each entry, and finds out which are exact: the same whatever the batch.

    Only a step that stands still can show that: an exact value then stays as it was.

    Attributes:
        roughness: half the mean square of the change between batches, which is mostly noise.
        sightings: how many batches have had each entry.
        recent: the last two batches' values, and infinity for the entries that they lacked.
        exact: the entries that passed the last test.
        noisy: those that have failed one, which is final.
    """

    _saved = declare("mean mean_square roughness mean_weight sightings recent exact noisy")
    _least_gain: Tensor | None
    _exact_blocks: list[int]
    _undecided: bool

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.mean = self.mean_square = self.roughness = self.mean_weight = self.sightings = like
        self.recent = [like, like]
        self.exact = self.noisy = like.bool()
        self._after_load()

    @property
    def exact_blocks(self) -> list[int]:
        """The positions of the constraints with an exact entry."""
        return self._exact_blocks

    @property
    def undecided(self) -> bool:
        """Whether a test could still change anything."""
        return self._undecided

    def follow(self, layout: Layout) -> None:
        """Make room for new constraints."""
        if len(self.mean) == layout.size and self._least_gain is not None:
            return
        self.mean, self.mean_square = layout.pad(self.mean), layout.pad(self.mean_square)
        self.mean_weight, self.sightings = layout.pad(self.mean_weight), layout.pad(self.sightings)
        self.roughness = layout.pad(self.roughness)
        self.recent = [layout.pad(values, math.inf) for values in self.recent]
        self.exact = layout.pad(self.exact, False)
        self.noisy = layout.pad(self.noisy, False) | layout.indexed
        self._sum_up(layout)

    def test(self, layout: Layout, values: Tensor, weight: Tensor) -> None:
        """Take a batch at the same parameters as the one before."""
        older, old = self.recent
        change, usual = (values - old).abs(), (old - older).abs()
        known = (weight > 0) & usual.isfinite()
        change, usual = (layout.pooled(part.where(known, 0)) for part in (change, usual))
        self.noisy = self.noisy | (change > _SAME * usual)
        shown = usual > 0
        for block in layout.blocks:
            # In half precision an entry may not have changed at all, so the others speak for it.
            shown[block.span] |= shown[block.span].any() & ~self.noisy[block.span].any()
        self.exact = (self.exact | (shown & known)) & ~self.noisy
        self._sum_up(layout)

    def update(self, layout: Layout, values: Tensor, weight: Tensor) -> Tracked:
        """Take in a batch. An entry with weight 0 is left as it was."""
        assert self._least_gain is not None, "only after `follow`"
        seen = weight.sign()
        self.recent = [self.recent[1], values.masked_fill(weight == 0, math.inf)]
        self.sightings = self.sightings + seen
        change = (self.recent[1] - self.recent[0]).nan_to_num_(0.0, 0.0, 0.0)
        first = self.sightings.clamp_min(1).reciprocal_()
        slow = first.clamp_min(self._tuning.slow_gain).mul_(seen)
        self.mean_weight = self.mean_weight.lerp(weight, slow)
        # The constraint is on the mean over samples, so a batch counts by its samples.
        values = (weight / self.mean_weight).nan_to_num_(0.0).mul_(values)
        self.roughness = self.roughness.lerp(change.square_().div_(2), slow)
        mean_square = self.mean_square.lerp(values.square(), slow)
        for block in layout.blocks:
            if block.indexed:
                mean_square[block.span] = self._pooled_square(layout, values, seen, block.span)
        self.mean_square = mean_square
        # Noise is averaged away. A swing beyond it is followed, as lag would keep it going.
        signal = (mean_square - self.roughness).div_(mean_square).nan_to_num_(0.0)
        gain = layout.pooled(signal.maximum(first).maximum(self._least_gain))
        self.mean = self.mean.lerp(values, gain.mul(seen))
        return Tracked(
            self.mean, layout.pooled(mean_square).sqrt(), seen, coverage_of(layout, seen)
        )

    def _pooled_square(self, layout: Layout, values: Tensor, seen: Tensor, span: slice) -> Tensor:
        """Each `index=` entry comes up too rarely to have a size of its own. Slack has none."""
        counted = seen[span] * ((values[span] > 0) | layout.equality[span])
        old, count = self.mean_square[span][0], counted.sum()
        new = values[span].square().dot(counted) / count.clamp_min(1)
        return torch.where(old > 0, old.lerp(new, self._tuning.slow_gain * count.sign()), new)

    def _sum_up(self, layout: Layout) -> None:
        # An `index=` entry has no recent past to average.
        at_once = (self.exact | layout.indexed).to(self.mean)
        self._least_gain = at_once.clamp_min(self._tuning.value_gain)
        self._exact_blocks = [b.position for b in layout.blocks if bool(self.exact[b.span].any())]
        self._undecided = not bool(self.noisy.all())

    def _after_load(self) -> None:
        self._least_gain, self._exact_blocks, self._undecided = None, [], False


class StrictOffsets(Stateful):
    """Between measurements the smooth value stands in, shifted to agree with the last ones.

    So the multiplier sees its own effect at once. Repeating an old measurement would hide that.

    Attributes:
        offsets: the strict values minus the smooth ones.
        smooth: a running mean of those, as a measurement may not be of this batch.
        ages: the steps since each entry's last measurement; infinite before the first.
    """

    _saved = declare("offsets smooth ages")
    _in_use: bool | None

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.offsets = self.smooth = self.ages = like
        self._after_load()

    def fill(self, layout: Layout, evaluation: Evaluation) -> None:
        """Put the stand-ins into `evaluation`, where it has no measurement."""
        if len(self.offsets) < layout.size:
            self.smooth = torch.cat([self.smooth, evaluation.values[len(self.smooth) :]])
            self.offsets, self.ages = layout.pad(self.offsets), layout.pad(self.ages, torch.inf)
        if self._in_use is None:
            self._in_use = bool(self.ages.isfinite().any())
        if self._in_use:
            stand_ins = evaluation.values.addcmul(self.offsets, evaluation.weight.sign())
            measured = evaluation.strict != evaluation.values
            evaluation.strict = evaluation.strict.where(measured, stand_ins)

    def learn(self, evaluation: Evaluation) -> None:
        """Take in a whole batch, once it has been filled."""
        values, strict, seen = evaluation.values, evaluation.strict, evaluation.weight > 0
        if strict is values:
            return
        # The mean of several parts' stand-ins is one only up to rounding.
        rounding = 16 * torch.finfo(values.dtype).eps * (values.abs() + self.offsets.abs())
        measured = seen & ((strict - values - self.offsets).abs() > rounding)
        ages = self.ages + seen
        recent = self.smooth.lerp(values, self._tuning.value_gain).where(ages.isfinite(), values)
        self.smooth = recent.where(seen, self.smooth)
        gain = (ages * self._tuning.slow_gain).clamp_max_(1) * measured
        self.offsets = self.offsets.lerp(strict - self.smooth, gain)
        self.ages, self._in_use = ages.masked_fill(measured, 0), True

    def _after_load(self) -> None:
        self._in_use = None
