"""Finding the constraint entries that are exact: the same whatever the batch."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.constraints.layout import Layout
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.dual.rule import Dual
from torchsosp.minibatch.entrywise import padded
from torchsosp.minibatch.probe.schedule import Schedule
from torchsosp.minibatch.probe.units import Units
from torchsosp.minibatch.tuning import Tuning

_SAME = 1e-4  # of the recent changes: what kernels that are not deterministic may leave
_FIRST_WAIT = 6


class Verdicts(NamedTuple):
    exact: Tensor  # it passed the last test
    noisy: Tensor  # it has failed one, which is final
    first: Tensor  # an inequality's violation when it was found to be exact
    rested: Tensor  # the value in the last step, if that stood still; 0 if it was not seen


class Exact(NamedTuple):
    """The entries to project on."""

    blocks: list[int]  # the positions of their constraints
    entries: Tensor
    lengths: Tensor  # of the entries' gradients
    allowed: Tensor  # the violation that may stay for now


class Exactness(Stateful):
    """Now and then a step stands still. An exact value is then the same on the next batch.

    Attributes:
        blocks: the positions of the constraints with an exact entry.
        undecided: whether a test could still change anything.
        stood_still: whether the last step did.
        violated: whether an exact entry was violated in the last step.
    """

    _saved = declare("verdicts schedule blocks undecided stood_still violated")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self.verdicts = Verdicts(like.bool(), like.bool(), like, like)
        self._tuning = tuning
        self.schedule = Schedule(_FIRST_WAIT, 3, tuning)
        self.blocks: list[int] = []
        self.undecided = self.stood_still = self.violated = False

    def follow(self, layout: Layout, step: int) -> None:
        """A constraint is new."""
        verdicts = padded(self.verdicts, layout)
        self.verdicts = verdicts._replace(noisy=verdicts.noisy | layout.indexed)
        self.undecided = not bool(self.verdicts.noisy.all())
        self.schedule.restart()
        self.schedule.done(step)

    def wants_rest(self, step: int) -> bool:
        return self.undecided and self.schedule.due(step + 1)

    def note(self, at: Evaluation, rested: bool) -> None:
        self.stood_still = rested
        if rested:
            self.verdicts = self.verdicts._replace(rested=_both(at))

    def test(self, layout: Layout, at: Evaluation, dual: Dual, step: int) -> Tensor:
        """On a batch at the same parameters as the last. Returns the entries newly found exact."""
        tested = (at.weight > 0) & (self.verdicts.rested != 0)
        change, usual = (
            layout.pooled((self.verdicts.rested - other).abs() * tested)
            for other in (_both(at), dual.mean)
        )
        noisy, shown = self.verdicts.noisy | (change > _SAME * usual), usual > 0
        for block in layout.blocks:
            # In half precision an entry may never change, so it gets its constraint's verdict.
            shown[block.span] |= shown[block.span].any() & ~noisy[block.span].any()
        exact = (self.verdicts.exact | (shown & tested)) & ~noisy
        new = exact & ~self.verdicts.exact
        first = self.verdicts.first.where(self.verdicts.exact, at.strict.relu() * layout.inequality)
        self.verdicts, self.undecided = (
            Verdicts(exact, noisy, first, 0 * first),
            not bool(noisy.all()),
        )
        self.blocks = [block.position for block in layout.blocks if bool(exact[block.span].any())]
        self.schedule.done(step)
        return new

    def targets(
        self, layout: Layout, dual: Dual, units: Units, lost: Tensor, clock: Clock
    ) -> Exact | None:
        """A constraint with a price may be violated, so only its multiplier acts.

        An inequality's first violation is taken away gradually, and sooner if `lr` falls sooner.
        Projections could meet it at once, but that harms an untrained model, as pruning does.
        """
        blocks, tuning = [at for at in self.blocks if at not in layout.priced], self._tuning
        if not blocks:
            return None
        entries = self.verdicts.exact & ~lost & (layout.prices(dual.mean) == math.inf)
        scheduled = max(0.0, (clock.pace - tuning.arrival) / (1 - tuning.arrival))
        left = (1 - dual.age / tuning.longest_wait).clamp_(0, scheduled)
        return Exact(blocks, entries, units.length, left * self.verdicts.first)

    def give_up(self) -> None:
        """No step could project anyway."""
        self.blocks, self.undecided = [], False


def _both(at: Evaluation) -> Tensor:
    """A `strict=` value may repeat because it is stale, so the smooth one must repeat too."""
    return at.strict.lerp(at.values, 0.5)
