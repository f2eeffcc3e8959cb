"""Stand-ins for a `strict=` measurement in the steps that bring no new one."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.tuning import Tuning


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
