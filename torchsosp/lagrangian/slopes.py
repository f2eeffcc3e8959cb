"""A diagonal bound on the constraints' Gram matrix J M M' J', from products alone."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.norms.diagonal import DiagonalNorm

_PROBES, _FIRST_PROBES = 3, 6
_JUMP = 3.0
_GAIN = 0.3
# An inequality takes part if this many steps could reach it.
_REACH = 10.0
# Where its gradient vanishes, a violated constraint counts as this far away rather than infinitely.
_FARTHEST = 1e3


class ConstraintSlopes(Stateful):
    """How fast each entry changes along the move of unit size that changes it most.

    diag(slope^2) / mass is the Gram matrix's diagonal, from Hutchinson's probes, times the top
    eigenvalue of the Gram matrix scaled to a unit diagonal. Dividing by it never overshoots,
    however many constraints pull the same way. A slope has its entry's units and not the loss's.

    Attributes:
        slope: infinite for an entry whose gradient is unknown or zero, so that it exerts no force.
        measured: which entries were ever measured.
        distant: the inequalities that were far from binding then. A hinge is flat there.
        settled: whether the last measurement roughly agreed with the one before.
    """

    _saved = declare("alone slope mode measured distant settled")

    def __init__(self, like: Tensor) -> None:
        self.alone = like.new_zeros(0)  # each slope if there were no other constraint
        self.slope = like.new_zeros(0)
        self.mode = like.new_zeros(0)  # the top eigenvector
        self.measured = like.new_zeros(0, dtype=torch.bool)
        self.distant = like.new_zeros(0, dtype=torch.bool)
        self.settled = True

    def measure(
        self,
        problem: Problem,
        evaluation: Evaluation,
        norm: DiagonalNorm,
        active: Tensor,
        stride: float,
    ) -> Tensor:
        """Update the entries of this batch. Returns the top mode's whitened direction, or zero."""
        layout, seen = problem.layout, evaluation.weight > 0
        self._probe(problem, evaluation, norm, seen)
        near = evaluation.strict > -_REACH * stride * self.alone
        self.distant = torch.where(seen, layout.inequality & ~near, layout.pad(self.distant, False))
        near = near | active
        engaged = seen & (self.alone > 0) & (near | ~layout.inequality)
        count = int(engaged.sum())
        inverse = torch.where(engaged, math.sqrt(norm.mass) / self.alone, 0.0)

        noise = problem.random(layout.size)
        mode = _unit((layout.pad(self.mode) + 0.3 * _unit(noise)) * engaged)
        for _ in range(2 if count > 1 else 1):
            normal = norm.transpose(evaluation.vjp(mode * inverse))
            image = evaluation.jvp(norm.apply(normal)) * inverse
            mode = _unit(image)
        self.mode = mode
        # The eigenvalue also corrects the probes' common error, so it may be below 1.
        overlap = image.norm().sqrt()
        engaged &= (overlap > 1 / _JUMP) | (evaluation.strict > 0) | ~layout.inequality
        slope = self.alone * torch.where(engaged, overlap, overlap.clamp_min(1))
        slope = layout.pooled(slope.maximum(evaluation.strict.abs() / _FARTHEST))
        slope = torch.where(self.alone > 0, slope, math.inf)
        old = layout.pad(self.slope, math.inf)
        jumped = engaged & ((_JUMP * slope < old) | (slope > _JUMP * old)) & (old < math.inf)
        self.settled = 4 * int(jumped.sum()) <= count
        self.slope = torch.where(seen, slope, old)
        for block in layout.blocks:
            if block.indexed and bool(seen[block.span].any()):
                self.distant[block.span] = False
                self.slope[block.span] = slope[block.span][seen[block.span]].max()
        return _unit(normal)

    def _probe(
        self, problem: Problem, evaluation: Evaluation, norm: DiagonalNorm, seen: Tensor
    ) -> None:
        layout = problem.layout
        old, measured = layout.pad(self.alone), layout.pad(self.measured, False)
        count = _FIRST_PROBES if bool((seen & ~measured).any()) else _PROBES
        alone = torch.zeros_like(old)
        for _ in range(count):
            probe = norm.apply(problem.random(len(norm.scale))) * math.sqrt(norm.mass / count)
            alone = alone.hypot(evaluation.jvp(probe))
        alone, covered = layout.pooled(alone), seen.clone()
        for block in layout.blocks:
            # A batch sees few of these entries, and each too rarely to keep a slope of its own.
            if block.indexed and (present := int(seen[block.span].sum())):
                alone[block.span] = alone[block.span].norm() / math.sqrt(present)
                covered[block.span] = True
        # Averaging must not preserve a slope that the norm has long left behind.
        # But an inequality that holds may be flat here and as steep as before at its bound.
        holds = layout.inequality & (evaluation.strict < 0)
        kept = torch.where(holds, old, old.minimum(_JUMP * alone))
        blended = (kept * math.sqrt(1 - _GAIN)).hypot(alone * math.sqrt(_GAIN))
        self.alone = torch.where(covered, torch.where(old > 0, blended, alone), old)
        self.measured = measured | covered


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.norm().clamp_min(torch.finfo(vector.dtype).tiny)
