"""How far a run has got. Nothing else in the engine compares `lr` with its earlier values."""

from __future__ import annotations

from typing import NamedTuple


class Clock(NamedTuple):
    step: int = 0  # the steps before this one
    lr: float = 0.0  # the largest of the groups'
    peak: float = 0.0  # the largest `lr` so far
    risen: int = 0  # the last step at which `peak` rose, as it does during a warm-up

    @property
    def pace(self) -> float:
        """`lr` over its peak. It is 1 for an optimizer that leaves `lr` at 0 and moves anyway."""
        return self.lr / self.peak if self.peak else 1.0

    def at(self, lr: float) -> Clock:
        risen = self.step if lr > self.peak else self.risen
        return Clock(self.step, lr, max(lr, self.peak), risen)

    def ticked(self) -> Clock:
        return self._replace(step=self.step + 1)
