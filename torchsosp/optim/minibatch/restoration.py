"""A direct move onto those constraints whose values have no sampling noise."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.linalg.basis import norm as length

_UNEXPLAINED, _ROUNDINGS = 0.02, 2
_SHARE, _MEMORY = 0.7, 0.98
_FARTHEST = 1e3  # bounds the distance of an entry whose gradient has all but vanished
_PROBES, _GAIN = 3, 0.15


class Restoration(Stateful):
    """The penalty acts through the momentum and the preconditioner, so some of its modes are slow.

    A constraint without noise needs no averaging, and gets a Euclidean projection step as well.
    That step vanishes with the violation, so the fixed points stay. A constraint counts as exact
    if the trapezoid rule on its Jacobian explains its change from one batch to the next.

    Attributes:
        exact: 1 for the entries of such constraints, and 0 for the rest.
        engaged: whether there is any.
        lengths: of the Jacobian's rows, from random probes. They undo each entry's units.
        removed: the violation that these steps took away lately. The multipliers must still see
            it, or they would stay too small and the two kinds of step would fight.
        probe: while a test is under way, the move and the values that its first half leads to.
    """

    _saved = declare("exact engaged lengths removed probe")

    def __init__(self, problem: Problem) -> None:
        self.exact = problem.parameters.zeros(0)
        self.engaged = False
        self.lengths = problem.parameters.zeros(0)
        self.removed = problem.parameters.zeros(0)
        self.probe: list[Tensor] = []

    def begin_test(self, evaluation: Evaluation, end: Tensor) -> None:
        move = end - evaluation.point
        if len(evaluation.values):
            halfway = evaluation.strict + evaluation.jvp(move) / 2
            self.probe = [move, halfway, evaluation.strict]

    def end_test(self, layout: Layout, evaluation: Evaluation, slope: Tensor) -> None:
        if not self.probe:
            return
        (move, halfway, before), self.probe = self.probe, []
        error = (evaluation.strict - evaluation.jvp(move) / 2 - layout.pad(halfway)) / slope
        change = (evaluation.strict - layout.pad(before)) / slope
        rounding = _ROUNDINGS * torch.finfo(move.dtype).eps * float(evaluation.point.abs().max())
        self.exact = layout.pad(self.exact).clone()
        for block in layout.blocks:
            changed = length(change[block.span])
            # A value that hardly moved proves nothing either way.
            if _UNEXPLAINED * changed > rounding and not block.indexed:
                self.exact[block.span] = float(length(error[block.span]) < _UNEXPLAINED * changed)
        self.engaged = bool(self.exact.any())
        if not self.engaged:
            self.removed = torch.zeros_like(self.exact)

    def measure(self, problem: Problem, evaluation: Evaluation) -> None:
        """Renew `lengths`, if they are needed."""
        if not self.engaged:
            return
        layout, size = problem.layout, problem.parameters.size
        new, old = torch.zeros_like(evaluation.values), layout.pad(self.lengths)
        for _ in range(_PROBES):
            new = new.hypot(evaluation.jvp(problem.random(size) / _PROBES**0.5))
        new = layout.pooled(new)
        blended = (old * (1 - _GAIN) ** 0.5).hypot(new * _GAIN**0.5)
        self.lengths = torch.where((old > 0) & (new > 0), blended, old + new)

    def beyond(self, layout: Layout, values: Tensor, bound: float) -> Tensor:
        """`values`, with 0 for those that one move within `bound` removes."""
        if not self.engaged:
            return values
        reach = layout.pad(self.exact) * layout.pad(self.lengths) * bound
        return values * (layout.pooled(values.abs()) > reach)

    def unrestored(self, layout: Layout, values: Tensor) -> Tensor:
        """`values`, with what these steps took away lately."""
        return values + layout.pad(self.removed) if self.engaged else values

    def correct(
        self,
        move: Tensor,
        layout: Layout,
        evaluation: Evaluation,
        rates: Tensor | float,
        bound: float,
    ) -> None:
        """Add to `move` a step towards the half-space that the violations' linearizations sum to.

        That step moves no parameter by more than `bound`.
        """
        self.removed = layout.pad(self.removed) * _MEMORY
        excess, lengths = layout.excess(evaluation.strict), layout.pad(self.lengths)
        if layout.complexity:
            # Slack shows that the multiplier has caught up.
            self.removed = layout.project(self.removed + _SHARE * (evaluation.strict - excess))
        present = (evaluation.weight > 0) & (lengths > torch.finfo(lengths.dtype).tiny ** 0.5)
        lengths = layout.pooled(lengths.maximum(excess.abs() / _FARTHEST))
        inverse = torch.where(present, layout.pad(self.exact) / lengths, 0.0)
        distance = excess * inverse
        size = length(distance)
        if not size:
            return
        normal = evaluation.vjp(distance / size * inverse)
        direction = normal * rates if isinstance(rates, Tensor) else normal
        reduction = float(normal.dot(direction))
        if reduction < torch.finfo(normal.dtype).eps ** 2:
            return
        share = _SHARE
        if share * size > bound * reduction**0.5:  # only then can one entry be too long
            share = min(share, bound * reduction / size / float(direction.abs().max()))
        self.removed = self.removed.addcmul(distance, lengths, value=share)
        move.add_(direction, alpha=-share * size / reduction)
