"""What the constraints add to the loss in a merit function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsosp.constraints.layout import Layout


class Terms(NamedTuple):
    """A function of the constraint values, with its first and second derivatives."""

    value: float
    multipliers: Tensor
    stiffness: Callable[[Tensor], Tensor]  # acts on the last dimension


class Merit(Protocol):
    def terms(self, values: Tensor) -> Terms: ...


@dataclass(frozen=True)
class AugmentedLagrangian:
    """λᵀr + ½ rᵀ diag(penalty) r − barrier_weight Σ log s, where r = c + s.

    The slack s is 0 for an equality. For an inequality it is minimized out in closed form, so no
    optimizer holds slack variables. With `barrier_weight` 0 this is the function of Powell,
    Hestenes and Rockafellar.
    """

    layout: Layout
    multipliers: Tensor
    penalty: Tensor | float
    barrier_weight: float = 0.0
    offset: Tensor | float = 0.0  # added to the values

    def terms(self, values: Tensor) -> Terms:
        values, inequality = values + self.offset, self.layout.inequality
        shifted = self.multipliers + self.penalty * values
        positive, negative, slope = smooth_split(shifted, self.penalty * self.barrier_weight)
        slack = torch.where(inequality, negative / self.penalty, 0)
        estimate = torch.where(inequality, positive, shifted)
        # Two forms of c + s: each is free of cancellation on its own side.
        inactive = inequality & (shifted < 0)
        residual = torch.where(
            inactive, (estimate - self.multipliers) / self.penalty, values + slack
        )
        value = (residual * (self.multipliers + self.penalty / 2 * residual)).sum()
        if self.barrier_weight:
            value = value - self.barrier_weight * torch.where(inequality, slack, 1).log().sum()
        diagonal = self.penalty * torch.where(inequality, slope, 1)
        return Terms(float(value), estimate, lambda change: diagonal * change)


def smooth_split(value: Tensor, product: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """p, n ≥ 0 with p − n = value and p n = product, and the derivative of p."""
    root = (value.square() + 4 * product).sqrt().clamp_min(torch.finfo(value.dtype).tiny)
    larger = (root + value.abs()) / 2
    smaller = product / larger
    positive = torch.where(value > 0, larger, smaller)
    return positive, torch.where(value > 0, smaller, larger), positive / root
