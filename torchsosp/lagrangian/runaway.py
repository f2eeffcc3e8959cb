"""Noticing, during training, a constraint that cannot be met."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.problem import Problem

_EVERY, _WINDOW = 5, 50
_STRIKES, _GROWTH, _PROGRESS = 4, 10.0, 0.9


class RunawayWatch(Stateful):
    """Warns if a multiplier grows tenfold, over 200 steps or more, while its violation stays.

    Attributes:
        total: the values, summed over the current window.
        approaching: how many of that window's samples found the constraints coming nearer.
        records: for each constraint, its violation and multiplier when it last made progress, and
            the windows since.
    """

    _saved = declare("total approaching records")

    def __init__(self, like: Tensor) -> None:
        self.total = like
        self.approaching = 0
        self.records: list[list[float]] = []

    def due(self, count: int) -> bool:
        return count % _EVERY == 0

    def observe(
        self, problem: Problem, count: int, values: Tensor, multipliers: Tensor, approaching: bool
    ) -> None:
        self.total = problem.layout.pad(self.total) + values
        self.approaching += approaching
        if count % _WINDOW == 0:
            self._judge(problem, multipliers)
            self.total, self.approaching = torch.zeros_like(self.total), 0

    def _judge(self, problem: Problem, multipliers: Tensor) -> None:
        travelling = self.approaching > 0.7 * _WINDOW / _EVERY
        excess, records = problem.layout.excess(self.total), []
        for at, block in enumerate(problem.layout.blocks):
            violation, size = (float(v[block.span].norm()) for v in (excess, multipliers))
            then, held, strikes = self.records[at] if at < len(self.records) else (0.0, 0.0, 0)
            if travelling or not (then and held) or violation < _PROGRESS * then or size < held:
                records.append([violation, size, 0])
                continue
            records.append([then, held, strikes + 1])
            if strikes + 1 >= _STRIKES and size > _GROWTH * held:
                problem.warn_once(
                    f"The multiplier of constraint {block.name!r} keeps growing while its "
                    "violation stays: it may be infeasible. Loosen its bound, check its sign and "
                    "the constraints that it competes with, or use a larger model."
                )
        self.records = records
