"""Gauss-Newton steps against layerwise steps, each on its own copy of the weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem

_GAIN = 0.1  # of the lead's running mean
_DECISIVE = math.log(30)  # a merit 30 times lower cannot come from fitting label noise
_CLEAR, _PATIENCE = 0.1, 50  # so far behind for so many steps, test for noise
_LONG, _LONGEST = 500, 1500  # steps: a race costs twice what its winner does


class Runner(NamedTuple):
    evaluation: Evaluation
    multipliers: Tensor


class Race(Stateful):
    """Fitting each batch closely gains digits on clean residuals, and does harm on noisy labels.

    Early on, a hard equation looks like noise too. So both methods run, and are compared on each
    new batch. The parameters hold the better one's weights, until one has clearly won.
    In a long race any clear lead wins, and a tie goes to the cheaper step.

    Attributes:
        point, multipliers: of the runner that the parameters do not hold; None before the start.
        written: what the last step left in the parameters.
        lead: of the Gauss-Newton steps, as the logarithm of a ratio of merits.
        behind: the steps in a row in which that was clearly negative.
        plain_shown: whether the parameters hold the layerwise runner.
        won: whether the Gauss-Newton steps have won.
        age: the steps so far.
    """

    _saved = declare("point multipliers written lead behind plain_shown won age")

    def __init__(self) -> None:
        self.point: Tensor | None = None
        self.multipliers: Tensor | None = None
        self.written: Tensor | None = None
        self.lead, self.behind, self.plain_shown, self.won = 0.0, 0, False, False
        self.age = 0

    def runners(self, problem: Problem, shown: Runner) -> tuple[Runner, Runner]:
        """The Gauss-Newton one and the layerwise one, on this batch.

        If the user has changed the weights, both start again from there.
        """
        hidden = shown
        if self.point is not None and self.written is not None and self.multipliers is not None:
            untouched = torch.equal(self.written, shown.evaluation.point)
            if untouched and (found := problem.trial(self.point)) is not None:
                hidden = Runner(found, problem.layout.pad_multipliers(self.multipliers))
        return (hidden, shown) if self.plain_shown else (shown, hidden)

    def judge(self, lead: float, is_noise: Callable[[], bool]) -> bool:
        """Take in a batch's verdict. Returns whether the Gauss-Newton steps have lost for good."""
        self.lead += _GAIN * (lead - self.lead)
        self.age += 1
        self.behind = self.behind + 1 if self.lead < -_CLEAR else 0
        overdue = self.age >= _LONG and self.age % _PATIENCE == 0
        self.won = self.lead > (_CLEAR if overdue else _DECISIVE)
        suspect = overdue or (self.behind > 0 and self.behind % _PATIENCE == 0)
        lost = not self.won and suspect and (self.age >= _LONGEST or is_noise())
        self.plain_shown = lost or self.lead < 0
        return lost

    def keep(self, shown: Tensor, hidden: Tensor, multipliers: Tensor) -> None:
        self.written, self.point, self.multipliers = shown, hidden, multipliers

    def forget(self) -> None:
        self.written = self.point = self.multipliers = None
