"""The multipliers' rule: proportional and integral control of each constraint entry.

For an entry with the value c, the multiplier λ and the unit u::

    ρ = max(|λ|, u) / scale                        the penalty
    y = project(λ + ρ c of the last batch)         a step follows the gradient of loss + yᵀc
    λ ← project(λ + gain ρ c), up to a ceiling

The unit is the multiplier at which the entry pulls as hard as the loss. The scale is a typical size
of c. So nothing depends on the units of either. All functions here are pure.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.recording import Readings
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.entrywise import coverage
from torchsosp.minibatch.probe.units import Units
from torchsosp.minibatch.tuning import Tuning

_MOST_GAIN = 0.5  # of an entry that is seen seldom, and so takes many steps' gain at once
LIKELY, CLEAR = 0.25, 0.5  # of the scale: about 2.5 and 5 standard errors of the mean
_CLARITY_POWER = 8  # so that the added gain is gone at two thirds of the scale
_LAG_POWER = 3  # so that a violation near the noise gets little haste
_LARGE = 0.1  # of the largest value so far
_SAME = 1e-4  # of the scale
_ACTIVE_SHARE = 1e-4  # of a matrix multiplier's largest eigenvalue


class Dual(NamedTuple):
    """What the rule remembers of each entry."""

    value: Tensor  # in the last batch that had it
    mean: Tensor  # of the recent values
    scale: Tensor
    record: Tensor  # the largest size of a value so far
    weight: Tensor  # the mean of `weight=`
    age: Tensor  # the steps for which its values have stood
    peak: Tensor  # the largest size of λ so far
    course: Tensor  # the most that the violation would be by now if it kept falling; 0 once met


def applied(
    layout: Layout, state: Dual, multipliers: Tensor, units: Units, readings: Readings
) -> Tensor:
    """y for a batch, or for a part of one.

    With this batch's own value in y, the step would also penalize the value's variance. So that is
    used only where there is no recent one: in an entry's first step, and with `index=`.
    """
    first, seen = state.age == 0, readings.weight.sign()
    values = readings.driving.where(first | layout.indexed, state.value)
    penalty = penalties(layout, _first_scale(layout, state, values), multipliers, units)
    wanted = layout.affordable(layout.project(multipliers.addcmul(penalty, values)))
    return wanted * _shares(layout, state, readings.weight) * coverage(layout, seen)


class Known(NamedTuple):
    """What the probes and the step have found out about each entry."""

    units: Units
    lost: Tensor  # whether its bound is out of reach
    exact: Tensor | None = None  # whether it is free of noise, if any is
    forces: Tensor | None = None  # the multiplier that would have had a projection's effect


def update(
    layout: Layout,
    state: Dual,
    multipliers: Tensor,
    known: Known,
    readings: Readings,
    clock: Clock,
    tuning: Tuning,
) -> tuple[Dual, Tensor]:
    """Take in a whole batch. Returns the next state and λ."""
    units, seen = known.units, readings.weight.sign()
    steps = coverage(layout, seen)
    values = _tamed(readings.driving * _shares(layout, state, readings.weight), state, tuning)
    scale, age = _first_scale(layout, state, values), state.age + steps

    # An error far above the noise is acted on sooner. While the weights hardly move, λ could only
    # drift with the noise.
    clarity, slowing = _clarity(layout, state), min(1.0, clock.pace / tuning.slow_pace)
    gain = clarity.pow(_CLARITY_POWER).mul_(tuning.clear_gain * bool(clock.pace))
    gain.add_(1 if known.exact is None else 1 + known.exact, alpha=tuning.dual_gain * slowing)
    gain = gain.mul_(steps).clamp_max_(_MOST_GAIN)
    wanted = multipliers.addcmul(penalties(layout, scale, multipliers, units).mul_(gain), values)
    if known.forces is not None:  # a projection hides a violation, so λ takes over its force
        most = layout.pooled(multipliers.abs()).maximum(units.unit)
        wanted.add_(_limited(layout, known.forces, most), alpha=tuning.handover * slowing)

    # While a violation falls, more λ would hardly hasten that, and would overshoot later. So beyond
    # its free units, λ grows only in proportion to the steps, as under plain dual ascent. It may
    # grow far faster while a large violation lags behind its course.
    peak = state.peak.maximum(layout.pooled(multipliers.abs()))
    elapsed = steps / (age + tuning.doubling)
    lagging = lag(layout, state, state.scale.maximum(_LARGE * state.record))
    lagging *= ~known.lost & ~dominant(state, units, tuning)
    lagging *= layout.pooled((values - state.value).abs()) > _SAME * scale  # or it is stale
    power = lagging.pow_(_LAG_POWER).mul_(tuning.haste).add_(1)
    ceiling = peak.addcmul(peak, power.mul_(elapsed))
    ceiling = ceiling.maximum(units.unit * _free_units(clarity, steps, clock, tuning))

    # Running means start as plain ones.
    recency = (steps * tuning.slow_gain).clamp_max_(_MOST_GAIN).maximum(steps / age.clamp_min(1))
    sizes, mean = layout.pooled(values.abs()), state.mean.lerp(values, recency)
    course = _violations(layout, mean)
    state = Dual(
        value=state.value.lerp(values, seen),
        mean=mean,
        scale=_next_scale(layout, scale, state.mean, values, recency) * (age > 0),
        record=state.record.maximum(sizes).maximum(scale * seen),
        weight=state.weight.lerp(readings.weight, recency),
        age=age,
        peak=peak,
        course=course.minimum(state.course.addcmul(state.course, elapsed, value=-0.5)).where(
            state.age > 0, course
        ),
    )
    return state, layout.affordable(_limited(layout, layout.project(wanted), ceiling))


def lag(layout: Layout, state: Dual, size: Tensor) -> Tensor:
    """From 0 to 1: how much larger the violation is than if it had fallen as 1 / √steps."""
    behind = _violations(layout, state.mean) - state.course
    return (behind / size).nan_to_num_().clamp_(0, 1)


def dominant(state: Dual, units: Units, tuning: Tuning) -> Tensor:
    """The entries whose multiplier has left the loss no say."""
    return state.peak > tuning.far_units * units.unit


def _limited(layout: Layout, multipliers: Tensor, most: Tensor) -> Tensor:
    """A matrix shrinks as a whole, which keeps it in the cone."""
    return multipliers * (most / layout.pooled(multipliers.abs())).nan_to_num_(1.0).clamp_max_(1)


def stiffness(
    layout: Layout, state: Dual, multipliers: Tensor, units: Units
) -> Callable[[Tensor], Tensor]:
    """Products with ρ on the entries and eigenvectors that are active."""
    frame = layout.frame(multipliers)
    sizes = frame.diagonalized.abs()
    active = (sizes > _ACTIVE_SHARE * layout.pooled(sizes)) | layout.equality
    penalty = penalties(layout, state.scale, multipliers, units)
    return frame.weighing(penalty * frame.paired(active, torch.logical_and))


def penalties(layout: Layout, scale: Tensor, multipliers: Tensor, units: Units) -> Tensor:
    """A matrix has one penalty, which keeps its multiplier in the cone."""
    return (layout.pooled(multipliers.abs()).maximum(units.unit) / scale).nan_to_num_(0.0, 0.0)


def _violations(layout: Layout, values: Tensor) -> Tensor:
    return values.relu().where(layout.inequality, layout.pooled(values.abs()))


def _clarity(layout: Layout, state: Dual) -> Tensor:
    """From 0 for pure noise to 1 for a steady error. With `index=` there is no telling."""
    clarity = (layout.pooled(state.mean.abs()) / state.scale).nan_to_num_(0.0).clamp_max_(1)
    return clarity.masked_fill_(layout.indexed, 0) if layout.indexed_spans else clarity


def _free_units(clarity: Tensor, steps: Tensor, clock: Clock, tuning: Tuning) -> Tensor:
    """One while the bound is far away, and more as a schedule leaves less time to get there.

    Near its bound an entry may need several, as its batches' gradients may be mostly noise.
    """
    near = steps.clamp_max(tuning.memory).mul_(tuning.near_units)
    return near.masked_fill_(
        clarity > CLEAR, tuning.free_units / max(clock.pace, 1 / tuning.near_units)
    )


def _shares(layout: Layout, state: Dual, weight: Tensor) -> Tensor:
    """The constraint is on the mean over samples, so a batch counts by its samples."""
    shares = (weight / state.weight).nan_to_num_(0.0, 1.0)
    return weight.sign().where(layout.indexed, shares) if layout.indexed_spans else shares


def _tamed(values: Tensor, state: Dual, tuning: Tuning) -> Tensor:
    """One corrupt batch must not set the scale. Large values that recur soon pass whole."""
    most = tuning.surprise * state.record
    return values.clamp(-most, most).where(most > 0, values)


def _first_scale(layout: Layout, state: Dual, values: Tensor) -> Tensor:
    """The first value sets the scale, so a violated bound gets one unit at once."""
    sizes = layout.pooled(values.abs())
    for span in layout.indexed_spans:  # an entry is seen too seldom to correct a small one
        sizes[span] = sizes[span].maximum(sizes[span].mean())
    return state.scale.where(state.scale > 0, sizes)


def _next_scale(
    layout: Layout, scale: Tensor, mean: Tensor, values: Tensor, recency: Tensor
) -> Tensor:
    """It rises to larger values, and falls only by the mean error.

    So the penalty grows while an error persists, as in an augmented Lagrangian method, and shrinks
    when the value is noisy or oscillates.
    """
    lowered = (scale - layout.pooled(mean.abs())).relu_().mul_(scale)
    wanted = layout.pooled(values.square()).maximum(lowered)
    return scale.square().lerp_(wanted, recency.clamp_max(_MOST_GAIN)).sqrt_()
