"""The multiplier rule: proportional and integral control, in each entry's own units."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Product
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.tracking import Tracked
from torchsosp.minibatch.tuning import Tuning

_ACTIVE_SHARE = 1e-4  # of a matrix multiplier's largest eigenvalue


class Limits(NamedTuple):
    """For each entry."""

    units: Tensor  # see `Sensitivity`
    ceiling: Tensor  # no multiplier rises beyond it
    penalty: Tensor | None  # the largest that is stable


class Update(NamedTuple):
    applied: Tensor  # y: the step follows the gradient of f + yᵀc on this batch
    multipliers: Tensor  # the next λ
    penalties: Tensor  # ρ
    pressed: Tensor  # whether the ceiling held y back


def updated(
    layout: Layout,
    multipliers: Tensor,
    tracked: Tracked,
    limits: Limits,
    gain: Tensor | float,
    tuning: Tuning,
) -> Update:
    """y = project(λ + ρ c) and λ ← λ + gain (y - λ), with ρ = (|λ| + unit / 2) / size of c.

    So λ changes by a bounded share of itself, however far away the bound is. A matrix has one
    penalty and ceiling for all its entries, which keeps its multiplier in the cone.
    """
    units, ceiling, coverage = limits.units, limits.ceiling, tracked.coverage
    if coverage is not None:
        # A multiplier that is seldom updated learns slowly, so its penalty has to be firmer.
        divisor = coverage.clamp_max(tuning.memory)
        units, ceiling = units / divisor, ceiling / divisor
    held = layout.pooled(multipliers.abs())
    penalties = held.add(units, alpha=tuning.floor).div_(tracked.size)
    if limits.penalty is not None:
        penalties = penalties.minimum(limits.penalty)
    penalties.nan_to_num_(0.0, 0.0)
    wanted = layout.project(multipliers.addcmul(penalties, tracked.values))
    limit, size = ceiling.maximum(held), layout.pooled(wanted.abs())
    if layout.priced:
        limit = limit.minimum(layout.prices(limit))
    pressed = size > limit
    target = torch.where(pressed, wanted / size * limit, wanted)
    applied, gain = target * tracked.seen, tracked.seen * gain
    if coverage is not None:
        applied, gain = applied * coverage, (gain * coverage).clamp_max_(0.5)
    return Update(applied, multipliers.lerp(target, gain), penalties, pressed)


def stiffness(layout: Layout, multipliers: Tensor, penalties: Tensor) -> Product:
    """Products with ρ on the entries and eigenvectors that are active."""
    frame = layout.frame(multipliers)
    sizes = frame.diagonalized.abs()
    active = (sizes > _ACTIVE_SHARE * layout.pooled(sizes)) | layout.equality
    return frame.weighing(penalties * frame.paired(active, torch.logical_and))


def noisy_gain(count: int, tuning: Tuning) -> float:
    """Quick at first, as a whole run may have only a hundred steps, and then ever steadier."""
    return max(tuning.least_gain, min(0.1, tuning.memory / 2 / (count + 1)))
