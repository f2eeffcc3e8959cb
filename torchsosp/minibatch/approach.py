"""An exact inequality that starts violated is tightened gradually."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.tuning import Tuning


class Approach(Stateful):
    """Such a bound could be met within a few steps, but by an untrained model, as in pruning.

    It moves from the first value to its place while a scheduler lowers `lr`, or else over a fixed
    number of steps.

    Attributes:
        first: each inequality's first violation.
        left: the share of it that is still allowed.
        lr_ratio: the last `lr` over the largest.
    """

    _saved = declare("first left lr_ratio")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.first, self.left, self.lr_ratio = like, 1.0, 1.0

    def follow(self, layout: Layout, values: Tensor) -> None:
        violations = values.relu() * layout.inequality
        self.first = torch.cat([self.first, violations[len(self.first) :]])

    def eased(self, values: Tensor, exact: Tensor, lr_ratio: float) -> Tensor:
        """Advance by one step. Returns the values, measured from the bounds of this step."""
        scheduled = (lr_ratio - self._tuning.arrival) / (1 - self._tuning.arrival)
        steady = self.left - (lr_ratio >= self.lr_ratio) / self._tuning.longest_wait
        self.left, self.lr_ratio = max(0.0, min(scheduled, steady)), lr_ratio
        return values.addcmul(self.first, exact, value=-self.left)

    def excess(self, layout: Layout, values: Tensor) -> Tensor:
        return layout.excess(values.add(self.first, alpha=-self.left))
