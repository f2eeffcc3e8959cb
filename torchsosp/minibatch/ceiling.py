"""How high a multiplier may rise, and noticing a bound that is out of reach."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Block, Layout
from torchsosp.minibatch.tracking import Tracked
from torchsosp.minibatch.tuning import Tuning


class Ceiling(Stateful):
    """In units of `Sensitivity`.

    A noisy bound that has never been met may be one that only learning can reach, and a large
    multiplier would not hasten that. Its ceiling starts low, and rises with time and as `lr` falls.
    Any ceiling is lifted when neither the violation nor the loss falls, as the loss is then what
    holds the violation up. Lifts that do not help are taken back, with a warning.

    Attributes:
        signs: the first value's sign, for the entries that are still on that side; else 0.
        lifts: a factor for each entry.
        total: the values, summed over the present window.
        losses: the loss's sum over that window, and its mean over the one before.
        records: for each constraint, its violation and lift when it last made progress, and the
            windows since.
    """

    _saved = declare("signs lifts total losses records")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.signs = self.lifts = self.total = like
        self.losses = [0.0, math.inf]
        self.records: list[list[float]] = []

    def follow(self, layout: Layout, values: Tensor) -> None:
        if (known := len(self.signs)) < layout.size:
            signs = (layout.inequality & (values > 0)).to(values)
            self.signs = torch.cat([self.signs, signs.masked_fill(layout.indexed, 0)[known:]])
            self.lifts, self.total = layout.pad(self.lifts, 1.0), layout.pad(self.total)
            self.records = self.records + [[math.inf, 1.0, 0]] * (
                len(layout.blocks) - len(self.records)
            )

    def heights(self, tracked: Tracked, exact: Tensor, count: int, pace: float) -> Tensor:
        """Take in a batch. `pace` is `lr` over its largest value so far."""
        tuning = self._tuning
        self.total = self.total.addcmul(tracked.values, tracked.seen)
        self.signs = self.signs.masked_fill(exact, 0)
        patient = min(tuning.ceiling, math.sqrt((count + 1) / (tuning.patience * pace)))
        return self.signs.abs().mul_(patient - tuning.ceiling).add_(tuning.ceiling).mul_(self.lifts)

    def add_loss(self, loss: float) -> None:
        self.losses = [self.losses[0] + loss, self.losses[1]]

    def given_up(self, layout: Layout) -> set[int]:
        """The positions of the constraints that count as out of reach."""
        pairs = zip(layout.blocks, self.records, strict=True)
        return {block.position for block, record in pairs if record[2] > self._tuning.strikes}

    def warn_of_unmet(self, problem: Problem) -> None:
        """For the end of a schedule, when there is no time left for slow progress."""
        for block in problem.layout.blocks:
            if block.position not in problem.layout.priced and bool(self.signs[block.span].any()):
                _warn(problem, block)

    def judge(self, problem: Problem, steps: int, count: int, pressed: Tensor) -> Tensor:
        """End a window. `pressed` entries are at their limit. Returns a factor on λ."""
        tuning, layout = self._tuning, problem.layout
        excess = layout.excess(self.total / steps) * pressed
        self.signs = self.signs.masked_fill(self.signs * self.total < 0, 0)
        loss, before = self.losses[0] / steps, self.lifts
        self.lifts, records = before.clone(), []
        for block, (best, lift, strikes) in zip(layout.blocks, self.records, strict=True):
            violation = float(excess[block.span].norm())
            # The first windows are too short to show progress.
            if (
                count < tuning.longest_wait / 2
                or not violation
                or violation < (1 - tuning.progress) * best
            ):
                records.append([violation or math.inf, float(before[block.span].max()), 0])
            else:
                records.append([best, lift, strikes + 1])
                if strikes >= tuning.strikes:
                    self.lifts[block.span] = lift
                    _warn(problem, block)
                elif loss >= self.losses[1] and strikes < tuning.strikes - 1:
                    self.lifts[block.span] *= tuning.lift
        self.records, self.total, self.losses = records, torch.zeros_like(self.total), [0.0, loss]
        return torch.where(pressed, (self.lifts / before).clamp_max_(1), 1.0)


def _warn(problem: Problem, block: Block) -> None:
    problem.warn_once(
        f"The multiplier of constraint {block.name!r} keeps growing to its limit while the "
        "violation stays: the bound is infeasible, or out of this run's reach. Training goes on "
        "with a compromise. Loosen the bound, check its sign and the constraints that it competes "
        "with, train longer, or say what a violation is worth with price=."
    )
