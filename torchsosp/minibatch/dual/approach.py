"""An exact inequality that starts violated is tightened gradually."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.tuning import Tuning


class Approach(Entrywise):
    """Relaxes each noise-free inequality by its first violation, and takes that back linearly.

    Projections could meet such a bound within a few steps, but that harms an untrained model, as
    pruning at once does. The relaxation ends after a fixed number of steps, or sooner if a
    scheduler lowers `lr` sooner.

    Attributes:
        first: each inequality's first violation.
        left: the share of it that is still allowed.
    """

    _saved = declare("first left")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.first, self.left = like, 1.0

    def follow(self, layout: Layout, values: Tensor) -> None:
        violations = values.relu() * layout.inequality
        self.first = torch.cat([self.first, violations[len(self.first) :]])

    def eased(self, values: Tensor, exact: Tensor) -> Tensor:
        """The values, measured from the bounds of this step."""
        return values.addcmul(self.first, exact, value=-self.left) if self.left else values

    def advance(self, lr_ratio: float) -> None:
        """`lr_ratio` is `lr` over its largest value so far."""
        scheduled = (lr_ratio - self._tuning.arrival) / (1 - self._tuning.arrival)
        self.left = max(0.0, min(scheduled, self.left - 1 / self._tuning.longest_wait))
