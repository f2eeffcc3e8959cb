"""What the constraints add to the loss in a merit function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout


class Terms(NamedTuple):
    """A function of the constraint values, with its first and second derivatives."""

    value: float
    multipliers: Tensor
    stiffness: Callable[[Tensor], Tensor]  # the second derivative, applied to the last dimension
    duals: Tensor | None = None  # stand in for the multipliers in the Lagrangian's Hessian


class Merit(ABC):
    @abstractmethod
    def terms(self, values: Tensor) -> Terms: ...

    def room(self, evaluation: Evaluation, move: Tensor) -> float:
        """The share of `move`, up to 1, that to first order stays where this is finite."""
        return 1.0


@dataclass(frozen=True)
class AugmentedLagrangian(Merit):
    """λᵀr + ½ rᵀ diag(penalty) r − barrier_weight Σ log s, where r = c + s.

    The slack s is 0 for an equality. For an inequality it is minimized out in closed form, so no
    optimizer holds slack variables, and a matrix is treated so in each eigenvalue. With
    `barrier_weight` 0 this is the function of Powell, Hestenes and Rockafellar. Where its slope
    would exceed an entry's price, it goes on as a straight line.
    """

    layout: Layout
    multipliers: Tensor
    penalty: Tensor | float  # the same throughout each matrix
    barrier_weight: float = 0.0
    offset: Tensor | float = 0.0  # added to the values

    def terms(self, values: Tensor) -> Terms:
        values = values + self.offset
        if not self.layout.priced:
            return self._unpriced(values)
        layout, prices = self.layout, self.layout.prices(values)
        slack = self.barrier_weight / prices.clamp_min(torch.finfo(values.dtype).eps ** 2)
        highest = (prices - self.multipliers) / self.penalty - layout.inequality * slack
        lowest = torch.where(
            layout.equality, (-prices - self.multipliers) / self.penalty, -torch.inf
        )
        kept = values.clamp(lowest, highest)
        inner, beyond = self._unpriced(kept), values - kept
        multipliers = torch.where(beyond == 0, inner.multipliers, prices.copysign(beyond))
        value = inner.value + float(multipliers @ beyond)
        return Terms(value, multipliers, lambda change: inner.stiffness(change) * (beyond == 0))

    def _unpriced(self, values: Tensor) -> Terms:
        layout = self.layout
        frame = layout.frame(self.multipliers + self.penalty * values)
        shifted, bounded = frame.diagonalized, layout.bounded
        positive, negative, root = smooth_split(shifted, self.penalty * self.barrier_weight)
        slack = torch.where(bounded, negative / self.penalty, 0)
        estimate = frame.back(torch.where(bounded, positive, shifted))
        # Two forms of c + s: each is free of cancellation on its own side.
        active = layout.equality | (layout.inequality & (shifted > 0))
        residual = torch.where(active, values + slack, (estimate - self.multipliers) / self.penalty)
        value = (residual * (self.multipliers + self.penalty / 2 * residual)).sum()
        if self.barrier_weight:
            value = value - self.barrier_weight * torch.where(bounded, slack, 1).log().sum()
        # Divided differences of the positive part, which for a scalar are its derivative.
        slope = frame.paired(positive, torch.add) / frame.paired(root, torch.add)
        weights = self.penalty * torch.where(layout.equality, 1, slope)
        return Terms(float(value), estimate, frame.weighing(weights))


def smooth_split(value: Tensor, product: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """p, n ≥ 0 with p − n = value and p n = product, and p + n."""
    root = (value.square() + 4 * product).sqrt().clamp_min(torch.finfo(value.dtype).tiny)
    larger = (root + value.abs()) / 2
    smaller = product / larger
    return torch.where(value > 0, larger, smaller), torch.where(value > 0, smaller, larger), root
