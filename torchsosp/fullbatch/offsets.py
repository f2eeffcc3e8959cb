"""Shifts of the smooth constraint values, chosen so that their `strict=` values are met."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.fullbatch.tuning import TUNING

_PROGRESS = 0.9  # an update has failed unless it leaves less than this share of the error


class Offsets(Stateful):
    """A root search for each entry. Its gain grows on slow progress, and halves on overshooting.

    A true rate jumps, so it may never equal its bound. The search then ends on the safe side.

    Attributes:
        errors: the strict values minus the shifted smooth ones, at the last update.
        stalls: how many updates did not lower the largest error.
    """

    _saved = declare("values gains errors", setbacks="stalls")

    def __init__(self, like: Tensor) -> None:
        self.values = self.gains = self.errors = like
        self.stalls = 0

    @property
    def discontinuous(self) -> bool:
        return self.stalls >= TUNING.offset_patience

    def follow(self, layout: Layout, at: Evaluation) -> None:
        self.values = torch.cat([self.values, (at.strict - at.values)[len(self.values) :]])
        self.gains, self.errors = layout.pad(self.gains, 1.0), layout.pad(self.errors)

    def due(self, layout: Layout, at: Evaluation, multipliers: Tensor, tol: float) -> Tensor:
        """The errors of the strict values that break feasibility or complementarity."""
        errors = (at.strict - at.values - self.values) * (at.weight > 0)
        violated = layout.pooled(layout.unpaid_excess(at.strict, multipliers).abs()) > tol / 2
        costly = layout.pooled((multipliers * at.strict).abs()) > tol / 2
        wanted = (violated & ~(self.discontinuous & layout.equality)) | (
            costly & (not self.discontinuous)
        )
        return errors * (wanted & (layout.pooled(errors.abs()) > tol / TUNING.tol_margin))

    def renew(self, layout: Layout, errors: Tensor) -> None:
        turn = errors * self.errors
        slow = (turn > 0) & (errors.abs() > self.errors.abs() / 2)
        gains = torch.where(turn < 0, self.gains / 2, self.gains * (1 + slow / 2))
        self.gains = layout.pooled(gains.clamp_max(TUNING.offset_gain))
        self.stalls += bool(errors.abs().max() > _PROGRESS * self.errors.abs().max() > 0)
        self.values = self.values + self.gains * errors
        self.errors = errors.where(errors != 0, self.errors)
