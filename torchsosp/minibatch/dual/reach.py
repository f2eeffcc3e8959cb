"""Detecting a constraint that is infeasible, or that this run cannot meet."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsosp._state import declare
from torchsosp.constraints.layout import Block, Layout
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.tuning import Tuning

Warn = Callable[[str], None]

_SIGNIFICANT = 3.0  # standard errors


class Window(NamedTuple):
    """The end of a window of steps. The tensors have one number for each entry."""

    steps: int
    summed: Tensor  # the steps in `Reach.total`: with `index=`, at least an epoch
    end: int  # the steps of the whole run
    multipliers: Tensor
    saturated: Tensor  # whether the multiplier is at its limit
    units: Tensor  # the multiplier at which the entry's gradient is as long as the loss's
    far_from_feasible: Tensor  # whether the entry is exact, and the projection was cut short
    noise: Tensor  # one batch's typical value; infinite where only `saturated` should count


class _Record(NamedTuple):
    """Of one constraint, when it last made progress."""

    violation: float = math.inf
    multiplier: float = 0.0  # the largest
    windows: float = 0  # since then
    latest: float = 0.0  # the largest multiplier at the end of the last window
    failures: float = 0  # windows since then in which a very large multiplier did not help


class Reach(Entrywise):
    """If a far larger multiplier does not lower a violation, the bound counts as out of reach.

    A warning then names it. Its multiplier goes back to where it last helped, or to one unit, and
    from there grows in proportion to the steps, as under plain dual ascent.

    Attributes:
        total: the values, summed over the present window.
        records: a `_Record` for each constraint.
    """

    _saved = declare("total records")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning, self.total = tuning, like
        self.records: list[list[float]] = []

    def follow(self, layout: Layout) -> None:
        self.total = layout.pad(self.total)
        self.records = self.records + [list(_Record())] * (len(layout.blocks) - len(self.records))

    def add(self, values: Tensor, seen: Tensor) -> None:
        self.total = self.total.addcmul(values, seen)

    def unreachable(self, layout: Layout) -> list[Block]:
        """The constraints that count as out of reach."""
        pairs = zip(layout.blocks, self.records, strict=True)
        return [block for block, (*_, failures) in pairs if failures >= self._tuning.max_failures]

    def warn_of_unmet(self, layout: Layout, window: Window, warn: Warn) -> None:
        """For the end of a schedule, when there is no time left for slow progress."""
        excess = layout.excess(self.total).abs()
        violated = (
            excess > _SIGNIFICANT * window.summed.sqrt() * window.noise
        ) | window.far_from_feasible
        for block in layout.blocks:
            if bool(violated[block.span].any()):
                warn(_message(block))

    def judge(self, layout: Layout, window: Window, warn: Warn) -> Tensor:
        """End a window. Returns the multipliers.

        For a constraint with `index=`, the window goes on until a step has all of its entries.
        """
        excess = layout.excess(self.total / window.summed)
        # Count a violation only if its multiplier is at the limit, or grows at nearly the highest
        # rate, which it does once the mean dominates the value's mean square.
        excess = excess * (window.saturated | (excess.square() > window.noise.square() / 2))
        narrowed = layout.entries is not None
        self.total = self.total.where(layout.indexed & narrowed, 0)
        if window.end < self._tuning.longest_wait / 2:
            return window.multipliers  # the first windows are too short to show progress
        window = window._replace(multipliers=window.multipliers.clone())
        self.records = [
            record
            if block.indexed and narrowed
            else list(self._judged(block, _Record(*record), excess[block.span], window, warn))
            for block, record in zip(layout.blocks, self.records, strict=True)
        ]
        return window.multipliers

    def _judged(
        self, block: Block, record: _Record, excess: Tensor, window: Window, warn: Warn
    ) -> _Record:
        """One constraint's new record. Its multipliers change in place."""
        tuning, violation = self._tuning, float(excess.norm())
        if not violation:
            return _Record()
        multipliers, units = window.multipliers[block.span], window.units[block.span]
        sizes = multipliers.abs()
        now, wanted = float(sizes.max()), (1 - tuning.progress) ** (record.windows + 1)
        if violation < max(wanted, 1 / 2) * record.violation:
            return _Record(violation, now, latest=now)
        if record.failures >= tuning.max_failures:
            if not block.indexed:  # those rise whenever they are seen
                multipliers.mul_(1 + window.steps / window.end)
            return record
        # Until the constraint outweighs the loss, the multiplier may only have been too small.
        # The units have been measured since the last window, and may have grown along with it.
        dominant = bool((sizes > tuning.ceiling / 2 * units).any())
        overpowering = dominant and record.latest > tuning.ceiling / 2 * float(
            units[sizes.argmax()]
        )
        futile = overpowering or now > tuning.max_growth * tuning.ceiling**2 * record.multiplier
        failures = record.failures + (futile or bool(window.far_from_feasible[block.span].any()))
        if failures >= tuning.max_failures:
            helpful = max(record.multiplier, float(units.max()))
            multipliers.mul_(helpful / now if now > helpful else 1.0)
            warn(_message(block))
        return record._replace(windows=record.windows + 1, latest=now, failures=failures)


def _message(block: Block) -> str:
    return (
        f"The multiplier of constraint {block.name!r} keeps growing to its limit while the "
        "violation stays: the bound is infeasible, or out of this run's reach. Training goes on "
        "with a compromise. Loosen the bound, check its sign and the constraints that it competes "
        "with, train longer or with a larger lr, or say what a violation is worth with price=. "
        "Also check that its gradient reaches the weights: detach(), a saturated or custom "
        "operation, or an edit of .grad may cut it off."
    )
