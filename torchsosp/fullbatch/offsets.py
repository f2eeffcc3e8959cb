"""What is added to the smooth values of a fixed closure, so that its strict ones are met."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.fullbatch.tuning import TUNING


class Offsets(Stateful):
    """A search for each entry: it speeds up while it falls short, and halves on overshooting.

    A true rate jumps, so it may never equal its bound. The search then ends on the safe side.

    Attributes:
        errors: the strict values minus the shifted smooth ones, at the last renewal.
    """

    _saved = declare("values gains errors setbacks")

    def __init__(self, like: Tensor) -> None:
        self.values = self.gains = self.errors = like
        self.setbacks = 0

    @property
    def jumpy(self) -> bool:
        return self.setbacks >= TUNING.offset_patience

    def follow(self, layout: Layout, at: Evaluation) -> None:
        self.values = torch.cat([self.values, (at.strict - at.values)[len(self.values) :]])
        self.gains, self.errors = layout.pad(self.gains, 1.0), layout.pad(self.errors)

    def due(self, layout: Layout, at: Evaluation, multipliers: Tensor, tol: float) -> Tensor:
        """The errors that matter: where a strict value is violated, or slack at a cost."""
        errors = (at.strict - at.values - self.values) * (at.weight > 0)
        violated = layout.pooled(layout.unpaid_excess(at.strict, multipliers).abs()) > tol / 2
        costly = layout.pooled((multipliers * at.strict).abs()) > tol / 2
        wanted = (violated & ~(self.jumpy & layout.equality)) | (costly & (not self.jumpy))
        return errors * (wanted & (layout.pooled(errors.abs()) > tol / 10))

    def renew(self, layout: Layout, errors: Tensor) -> None:
        turn = errors * self.errors
        slow = (turn > 0) & (errors.abs() > self.errors.abs() / 2)
        gains = torch.where(turn < 0, self.gains / 2, self.gains * (1 + slow / 2))
        self.gains = layout.pooled(gains.clamp_max(TUNING.offset_gain))
        self.setbacks += bool(errors.abs().max() > 0.9 * self.errors.abs().max() > 0)
        self.values = self.values + self.gains * errors
        self.errors = errors.where(errors != 0, self.errors)
