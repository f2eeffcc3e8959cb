"""Stand-ins for `strict=` values that are measured only now and then."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.recording import Readings
from torchsosp.minibatch.tuning import Tuning

_ROUNDINGS = 16  # a difference within so many is no new measurement
_SMOOTHING = 0.2  # the gain of a mean over about five batches


class Offsets(NamedTuple):
    """The stand-in is the smooth value plus an offset.

    Repeating the last measurement instead would delay the multiplier's feedback.
    """

    offset: Tensor  # the strict value minus the smooth one
    smooth: Tensor  # a running mean of that, as a measurement may not be of this batch
    since: Tensor  # the steps since the last measurement, counting that one; 0 before the first


def filled(state: Offsets, readings: Readings) -> Tensor:
    """The strict values, with stand-ins where there is no measurement."""
    values, strict = readings.values, readings.driving
    return strict.where(strict != values, values.addcmul(state.offset, readings.weight.sign()))


def learned(state: Offsets, readings: Readings, tuning: Tuning) -> Offsets:
    """Take in a whole batch, once it has been filled."""
    values, strict, seen = readings.values, readings.driving, readings.weight > 0
    # The mean of several parts' stand-ins is one only up to rounding.
    rounding = _ROUNDINGS * torch.finfo(values.dtype).eps * (values.abs() + state.offset.abs())
    measured, begun = seen & ((strict - values - state.offset).abs() > rounding), state.since > 0
    smooth = state.smooth.lerp(values, _SMOOTHING).where(begun, values).where(seen, state.smooth)
    gain = (state.since * tuning.slow_gain).clamp_max_(1).where(begun, 1) * measured
    since = (state.since + (seen & begun)).masked_fill_(measured, 1)
    return Offsets(state.offset.lerp(strict - smooth, gain), smooth, since)
