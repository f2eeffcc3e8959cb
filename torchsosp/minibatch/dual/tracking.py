"""Estimates of the constraints' values on all the data, from their values on batches."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.tuning import Tuning

_ROUNDINGS = 16  # a difference within so many is no new measurement
_SAME = 1e-4  # of the change before: what kernels that are not deterministic may leave


def coverage_of(layout: Layout, seen: Tensor) -> Tensor | None:
    """How many `index=` entries each one that was seen stands for. None if there are none."""
    if not layout.indexed_spans:
        return None
    coverage = torch.ones_like(seen)
    for block in layout.blocks:
        if block.indexed:
            coverage[block.span] = block.whole_size / seen[block.span].sum().clamp_min(1)
    return coverage


class Tracker(Entrywise):
    """Averages each entry, and finds out which are exact: the same whatever the batch.

    The test is two batches at the same parameters: an exact value is the same on both.

    Attributes:
        squared_change: its mean between successive batches, about twice the noise's variance.
        batch_counts: how many batches have had each entry.
        recent: the last two batches' values, and infinity for the entries that they lacked.
        exact: the entries that passed the last test.
        noisy: those that have failed one, which is final.
    """

    _saved = declare(
        "mean mean_square mean_weight recent exact noisy",
        roughness="squared_change",
        sightings="batch_counts",
    )
    _common = ("mean_square",)
    _least_gain: Tensor | None
    _exact_blocks: list[int]
    _undecided: bool

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.mean = self.mean_square = self.squared_change = self.mean_weight = (
            self.batch_counts
        ) = like
        self.recent = [like, like]
        self.exact = self.noisy = like.bool()
        self._after_load()

    @property
    def exact_blocks(self) -> list[int]:
        """The positions of the constraints with an exact entry."""
        return self._exact_blocks

    @property
    def immediate(self) -> Tensor:
        """The entries that are not averaged: the exact ones, and those with `index=`."""
        return self._immediate

    @property
    def any_immediate(self) -> bool:
        return self._any_immediate

    @property
    def undecided(self) -> bool:
        """Whether a test could still change anything."""
        return self._undecided

    def follow(self, layout: Layout) -> None:
        """Make room for new constraints."""
        if self.mean.shape[0] == layout.size and self._least_gain is not None:
            return
        self.mean, self.mean_square = layout.pad(self.mean), layout.pad(self.mean_square)
        self.mean_weight, self.batch_counts = (
            layout.pad(self.mean_weight),
            layout.pad(self.batch_counts),
        )
        self.squared_change = layout.pad(self.squared_change)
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
            # In half precision an entry may never change, so it gets its constraint's verdict.
            shown[block.span] |= shown[block.span].any() & ~self.noisy[block.span].any()
        self.exact = (self.exact | (shown & known)) & ~self.noisy
        self._sum_up(layout)

    def assume_noise(self, layout: Layout) -> None:
        self.noisy, self.exact = torch.ones_like(self.noisy), torch.zeros_like(self.exact)
        self._sum_up(layout)

    def update(self, layout: Layout, readings: Readings, seen: Tensor) -> Tensor:
        """Take in a batch, and return the means. Entries that it has not `seen` stay the same."""
        assert self._least_gain is not None, "only after `follow`"
        values, weight, last = readings.driving, readings.weight, self.recent[1]
        self.recent = [last, values.masked_fill(seen.logical_not(), math.inf)]
        self.batch_counts = self.batch_counts + seen
        first = (seen / self.batch_counts).nan_to_num_(0.0)
        slow = first.clamp_min(self._tuning.slow_gain) * seen
        self.mean_weight = self.mean_weight.lerp(weight, slow)
        # The constraint is on the mean over samples, so a batch counts by its samples.
        values = (weight / self.mean_weight).nan_to_num_(0.0) * values
        change = (self.recent[1] - last).nan_to_num_(0.0, 0.0, 0.0)
        self.squared_change = self.squared_change.lerp(change * change, slow)
        mean_square = self.mean_square.lerp(values * values, slow)
        for span in layout.indexed_spans:
            mean_square[span] = self._pooled_square(layout, values, seen, span)
        self.mean_square = mean_square
        # Average less where the signal exceeds the noise, as lag would sustain an oscillation.
        signal = (mean_square.sub(self.squared_change, alpha=0.5) / mean_square).nan_to_num_(0.0)
        gain = layout.pooled(signal.maximum(first).maximum(self._least_gain))
        self.mean = self.mean.lerp(values, gain * seen)
        return self.mean

    def _pooled_square(self, layout: Layout, values: Tensor, seen: Tensor, span: slice) -> Tensor:
        """One mean square violation for all `index=` entries, as each is seen too rarely."""
        counted = seen[span] * ((values[span] > 0) | layout.equality[span])
        old, count = self.mean_square[span][0], counted.sum()
        new = values[span].square().dot(counted) / count.clamp_min(1)
        return torch.where(old > 0, old.lerp(new, self._tuning.slow_gain * count.sign()), new)

    def _sum_up(self, layout: Layout) -> None:
        self._immediate = self.exact | layout.indexed
        self._any_immediate = bool(self._immediate.any())
        self._least_gain = self._immediate.to(self.mean).clamp_min(self._tuning.value_gain)
        self._exact_blocks = [b.position for b in layout.blocks if bool(self.exact[b.span].any())]
        self._undecided = not bool(self.noisy.all())

    def _after_load(self) -> None:
        self._least_gain, self._exact_blocks, self._undecided = None, [], False


class StrictOffsets(Entrywise):
    """Estimates `strict=` values between measurements, as the smooth value plus an offset.

    Repeating the last measurement instead would delay the dual update's feedback.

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

    def filled(self, layout: Layout, readings: Readings) -> Tensor:
        """The strict values, with stand-ins where there is no measurement."""
        values, strict = readings.values, readings.driving
        if self.offsets.shape[0] < layout.size:
            self.smooth = torch.cat([self.smooth, values[len(self.smooth) :]])
            self.offsets, self.ages = layout.pad(self.offsets), layout.pad(self.ages, torch.inf)
        if self._in_use is None:
            self._in_use = bool(self.ages.isfinite().any())
        if not self._in_use:
            return strict
        return strict.where(strict != values, values.addcmul(self.offsets, readings.weight.sign()))

    def learn(self, readings: Readings) -> None:
        """Take in a whole batch, once it has been filled."""
        values, strict, weight = readings
        if strict is None:
            return
        seen = weight > 0
        # The mean of several parts' stand-ins is one only up to rounding.
        rounding = _ROUNDINGS * torch.finfo(values.dtype).eps * (values.abs() + self.offsets.abs())
        measured = seen & ((strict - values - self.offsets).abs() > rounding)
        ages = self.ages + seen
        recent = self.smooth.lerp(values, self._tuning.value_gain).where(ages.isfinite(), values)
        self.smooth = recent.where(seen, self.smooth)
        gain = (ages * self._tuning.slow_gain).clamp_max_(1) * measured
        self.offsets = self.offsets.lerp(strict - self.smooth, gain)
        self.ages, self._in_use = ages.masked_fill(measured, 0), True

    def _after_load(self) -> None:
        self._in_use = None
