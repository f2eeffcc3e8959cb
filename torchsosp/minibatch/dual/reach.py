"""Detecting a bound that is infeasible, or that this run cannot meet."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.dual.rule import CLEAR, LIKELY, Dual, dominant
from torchsosp.minibatch.probe.units import Units
from torchsosp.minibatch.tuning import Tuning

_NEGLIGIBLE = 0.01  # of the largest value so far
_PROGRESS = 0.9  # a violation has stalled unless it falls to this share
_WAIT = 250  # the fewest steps without progress
_FUTILE = 1.5  # the factor by which the constraint's weight has risen in vain
_FADED = 10.0  # the factor by which a pull has fallen
_ENDING = 0.02  # of the largest lr


class Reach(NamedTuple):
    """Of each entry, when its violation last fell."""

    violation: Tensor  # 0 if there was none
    age: Tensor
    peak: Tensor  # of its multiplier
    force: Tensor  # of the loss against it
    lost: Tensor  # whether the bound counts as out of reach


def watched(
    layout: Layout,
    state: Reach,
    dual: Dual,
    multipliers: Tensor,
    units: Units,
    clock: Clock,
    tuning: Tuning,
) -> tuple[Reach, Tensor]:
    """A bound is lost if its violation stays while its weight against the loss keeps rising.

    A multiplier that starts far too small grows too, but then the loss pulls back ever harder.
    Returns the next state, and the entries to warn of.
    """
    violation, force = _unmet(layout, dual, multipliers), units.unit * units.length
    violation *= violation > LIKELY * dual.scale
    needed = (state.violation * _PROGRESS).where(~state.lost, state.violation / 2)
    stalled = (violation > needed) & (needed > 0)
    stalled &= state.lost | (violation < 2 * state.violation)  # or progress counts from up there
    if clock.step - clock.risen < tuning.memory:  # slow progress is expected during a warm-up
        stalled &= state.lost
    futile = dual.peak * state.force > _FUTILE * state.peak * force.maximum(state.force)
    futile |= dominant(dual, units, tuning) | ((state.force == 0) & (force == 0))
    futile &= stalled & (dual.age > (1 + tuning.window) * state.age + _WAIT)
    # If the loss's pull has faded too, a multiplier costs nothing, and may yet undo saturation.
    lost = (state.lost & stalled) | (futile & (force * _FADED > state.force))
    now = violation, dual.age, dual.peak, force
    kept = [old.where(stalled, new) for old, new in zip(state, now, strict=False)]
    return Reach._make([*kept, lost]), futile


def warnings(
    layout: Layout, named: Tensor, dual: Dual, multipliers: Tensor, clock: Clock
) -> Iterator[str]:
    """Of the lost bounds. When a schedule ends, also of those that are clearly violated."""
    if clock.pace < _ENDING:
        named = named | (_unmet(layout, dual, multipliers) > CLEAR * dual.scale)
    for block in layout.blocks if bool(named.any()) else ():
        if bool(named[block.span].any()):
            yield (
                f"The multiplier of constraint {block.name!r} keeps growing to its limit while the "
                "violation stays: the bound is infeasible, or out of this run's reach. Training "
                "goes on with a compromise. Loosen the bound, check its sign and the constraints "
                "that it competes with, train longer or with a larger lr, or say what a violation "
                "is worth with price=. Also check that its gradient reaches the weights: detach(), "
                "a saturated or custom operation, or an edit of .grad may cut it off."
            )


def _unmet(layout: Layout, dual: Dual, multipliers: Tensor) -> Tensor:
    """Those that matter. One at about its price is what the user asked for."""
    violation = layout.pooled(layout.excess(dual.mean).abs())
    unpaid = multipliers.abs() < layout.prices(multipliers) / 2
    return violation * (unpaid & (violation > _NEGLIGIBLE * dual.record))
