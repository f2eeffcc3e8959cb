"""The loss's residuals and the constraints as the rows of one least-squares problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.residuals import Linearization
from torchsosp.constraints.layout import Block, Layout
from torchsosp.residuals.least_squares import likeliest_damping
from torchsosp.residuals.tuning import TUNING

_ROWS_AT_ONCE = 128  # so that the Jacobian is not copied whole


class Measured(NamedTuple):
    """At one point."""

    rows: Tensor  # scaled and shifted; a one-sided row counts only where it is positive
    merit: float
    evaluation: Evaluation


class _Rows(NamedTuple):
    block: Block
    per_sample: bool
    scale: float
    span: slice  # among all rows


class PenaltyModel:
    """The augmented Lagrangian, over the trace of the loss's Gauss-Newton matrix.

    Each constraint's rows are scaled to a trace of its `weight`, so no units matter. The rows of an
    `EverySample` are its samples. They are new in each batch, and so have no multipliers.

    Args:
        estimates: of the entries' values on all the data.
        weights: for each constraint, by its position (default: 1).

    Attributes:
        unit: of the merit, in the loss's units.
        rest: the gradient of the terms that are no squares.
        start: the rows where the model was made.
    """

    def __init__(
        self,
        layout: Layout,
        at: Evaluation,
        found: Linearization,
        multipliers: Tensor,
        estimates: Tensor,
        weights: Mapping[int, float],
    ) -> None:
        self._weights, self._precise, self.slow = weights, _precise(at.point), found.slow
        corrections = self._corrections = estimates - at.values
        samples, pieces = found.jacobians.samples, [found.jacobians.loss]
        self.unit = float(torch.linalg.vector_norm(pieces[0])) ** 2
        self._scale, self.blocks = (self.unit or 1.0) ** -0.5, []
        self._loss_rows = first = len(pieces[0])
        sided, shifts = [layout.inequality.new_zeros(first)], [at.values.new_zeros(first)]
        for block in layout.blocks:
            per_sample = block.position in samples
            piece = samples[block.position] if per_sample else found.entries[block.span]
            length = float(torch.linalg.vector_norm(piece))
            scale = weights.get(block.position, 1.0) ** 0.5 / length if length else 0.0
            self.blocks.append(_Rows(block, per_sample, scale, slice(first, first + len(piece))))
            first, shift = first + len(piece), piece.new_zeros(len(piece))
            if scale and not per_sample:
                force = multipliers[block.span] / ((self.unit or 1.0) * scale)
                shift = (force + scale * corrections[block.span]) * at.weight[block.span].sign()
            equal = getattr(layout.constraints[block.position], "equal", block.kind == "equality")
            pieces.append(piece)
            shifts.append(shift)
            sided.append(layout.inequality.new_full((len(piece),), not equal))
        self.jacobian = torch.cat(pieces).to(self._precise)
        self.jacobian[: self._loss_rows] *= self._scale
        for rows in self.blocks:
            self.jacobian[rows.span] *= rows.scale
        self.rest = found.rest.to(self._precise) * self._scale**2
        self._shifts, one_sided = torch.cat(shifts).to(self._precise), torch.cat(sided)
        self.one_sided = one_sided if bool(one_sided.any()) else None
        start = self.measured(at)
        assert start is not None, "the model was made from these rows"
        self.start = start

    def measured(self, at: Evaluation) -> Measured | None:
        """None if the closure gave other rows here, as a mask that depends on the model would."""
        found = at.residuals()
        pieces = [found.loss.to(self._precise) * self._scale]
        for block, per_sample, scale, _ in self.blocks:
            own = found.samples.get(block.position) if per_sample else at.values[block.span]
            pieces.append(pieces[0][:0] if own is None else own.to(self._precise) * scale)
        if len(rows := torch.cat(pieces)) != len(self._shifts):
            return None
        rows += self._shifts
        penalty = float(self.counted(rows)[self._loss_rows :].square().sum()) / 2
        return Measured(rows, float(at.loss) * self._scale**2 + penalty, at)

    def counted(self, rows: Tensor) -> Tensor:
        return rows if self.one_sided is None else rows.where(~self.one_sided, rows.relu())

    def active(self, rows: Tensor) -> Tensor | None:
        return None if self.one_sided is None else ~self.one_sided | (rows > 0)

    def rounding(self, epsilon: float) -> float:
        """A change of the merit that says nothing. Rounding the weights alone moves every row."""
        point, rows = self.start.evaluation.point, self.counted(self.start.rows)
        slopes = [(part * point).norm(dim=1) for part in self.jacobian.split(_ROWS_AT_ONCE)]
        errors = epsilon * torch.cat(slopes) * (rows != 0)
        of_rows = float((rows * errors).norm() + errors.square().sum())
        return TUNING.roundings * epsilon * abs(self.start.merit) + of_rows

    def violation_cost(self, rows: Tensor) -> float:
        """Half the squares of how far an update of the multipliers would shift the rows."""
        return float((self.counted(rows) - self._shifts)[self._loss_rows :].square().sum()) / 2

    def distances(self) -> dict[int, float]:
        """By position, each constraint's violation over the residuals, both over their slopes.

        Those with noise are left out, as their violation never vanishes.
        """
        violations, found = self.counted(self.start.rows - self._shifts), {}
        size = float(violations[: self._loss_rows].norm())
        for block, per_sample, scale, span in self.blocks:
            own = violations[span]  # the few rows that violate a bound stand for all
            violation = float(own.norm()) * (len(own) / max(1, int(own.count_nonzero()))) ** 0.5
            if per_sample or scale * float(self._corrections[block.span].norm()) <= violation / 100:
                unweighted = violation / self._weights.get(block.position, 1.0) ** 0.5
                found[block.position] = unweighted / size if size else float(bool(violation))
        return found

    def lead(self, rival: Evaluation) -> float:
        """The logarithm of the merit there over that here, roughly, and 0 if that is unknown."""
        if (other := self.measured(rival)) is None:
            return 0.0
        # Other terms may make the merit negative, so the squares give the scale.
        here, there = (
            float(self.counted(one.rows).square().sum()) / 2 for one in (self.start, other)
        )
        difference = other.merit - self.start.merit
        return math.copysign(math.log1p(abs(difference) / (min(here, there) or 1.0)), difference)

    def likeliest_damping(self) -> float:
        return likeliest_damping(*(x[: self._loss_rows] for x in (self.jacobian, self.start.rows)))

    def multipliers(self, rows: Tensor, like: Tensor) -> Tensor:
        """The penalty's derivatives. For samples, it is that by their root mean square."""
        forces, multipliers = self.counted(rows) * self.unit, torch.zeros_like(like)
        for block, per_sample, scale, span in self.blocks:
            own = forces[span] * scale
            if per_sample and (entries := block.span.stop - block.span.start):
                own = own.view(-1, entries).norm(dim=0) * (len(own) / entries) ** 0.5
            multipliers[block.span] = own
        return multipliers


def _precise(like: Tensor) -> torch.dtype:
    """A Gram matrix has the square of the condition, so float32 would halve the digits."""
    return like.dtype if like.device.type == "mps" else torch.float64
