"""The loss's residuals and the constraints as the rows of one least-squares problem."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.residuals import Linearization
from torchsosp.autodiff.row_block import RowBlock
from torchsosp.constraints.every_sample import EverySample
from torchsosp.constraints.layout import Block
from torchsosp.residuals import coefficients
from torchsosp.residuals.jacobian import Jacobian, spans_of
from torchsosp.residuals.least_squares import likeliest_damping
from torchsosp.residuals.selection import Selection
from torchsosp.residuals.tuning import TUNING, Tuning

_NEGLIGIBLE_NOISE = 0.01  # of a violation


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
    `EverySample` are its samples. They are new in each batch, and so have no multipliers. A bound on
    mean squares has their residuals as its rows, and its weight as its multiplier: as one row, it
    would lack all of its curvature.

    Args:
        estimates: of the entries' values on all the data.
        weights: for each constraint, by its position.
        selection: the rows that stand for those of `found`, if there are too many.
        units: those of the last step.

    Attributes:
        units: of each parameter, in which traces and steps are measured; None if all are 1.
        unit: of the merit, in the loss's units.
        rest: the gradient of the terms that are no squares.
        excesses: by position, how far each bounded misfit is over its bound, as a share of that.
        start: the rows where the model was made.
    """

    def __init__(
        self,
        problem: Problem,
        at: Evaluation,
        found: Linearization,
        multipliers: Tensor,
        estimates: Tensor,
        weights: Mapping[int, float],
        selection: Selection | None,
        units: Tensor | None,
        tuning: Tuning,
    ) -> None:
        self._selection, found = selection, selection.linearization if selection else found
        self._weights, self._precise, self.slow = weights, _precise(at.point), found.slow
        corrections = self._corrections = estimates - at.values
        self._given = at.residuals()
        layout, like = problem.layout, at.values.new_zeros(0, dtype=self._precise)
        pieces = [_row_blocks(found, block) for block in layout.blocks]
        # A set's coordinates mix the columns, so they need the whole matrix.
        sizes, scaled = problem.parameters.sizes, coefficients.positions(problem.parameters.shapes)
        self.jacobian = Jacobian(
            [*found.loss, *chain(*pieces)], sizes, like, not problem.region, scaled
        )
        places = spans_of([sum(piece.rows for piece in own) for own in (found.loss, *pieces)])
        self.units = None
        if scaled:
            misfit = float(self._given.loss.to(like).square().sum())
            self.units = coefficients.units(
                self.jacobian, places, misfit, at.point.to(like), units, tuning.least_effect
            )
        squares, self._loss_rows = self.jacobian.row_squares(self.units), places[0].stop
        self.unit = float(squares[: self._loss_rows].sum())
        self._scale, self.blocks = (self.unit or 1.0) ** -0.5, []
        scales = torch.full_like(squares, self._scale)
        self.excesses: dict[int, float] = {}
        self._shifts = torch.zeros_like(squares)
        one_sided = torch.zeros_like(squares, dtype=torch.bool)
        for block, span in zip(layout.blocks, places[1:], strict=True):
            per_sample, square = block.position in found.samples, float(squares[span].sum())
            scale = (weights[block.position] / square) ** 0.5 if square else 0.0
            self.blocks.append(_Rows(block, per_sample, scale, span))
            if scale and not per_sample:
                force = multipliers[block.span] / ((self.unit or 1.0) * scale)
                shift = (force + scale * corrections[block.span]) * at.weight[block.span].sign()
                self._shifts[span] = shift
            constraint = layout.constraints[block.position]
            equal = getattr(constraint, "equal", per_sample or block.kind == "equality")
            if per_sample and not isinstance(constraint, EverySample):
                value = float(at.strict[block.span])
                bound = float(self._given.samples[block.position].square().mean()) - value
                self.excesses[block.position] = min(1.0, value / bound) if bound > 0 else 1.0
            scales[span], one_sided[span] = scale, not equal
        self.jacobian.scale_rows_(scales)
        self.rest = found.rest.to(self._precise) * self._scale**2
        self.one_sided = one_sided if bool(one_sided.any()) else None
        start = self.measured(at)
        assert start is not None, "the model was made from these rows"
        self.start = start

    def measured(self, at: Evaluation) -> Measured | None:
        """None if the closure gave other rows here, as a mask that depends on the model would."""
        given = at.residuals()
        held = given.weighted_as(self._given)
        if (found := self._selection.of(held) if self._selection else held) is None:
            return None
        loss = float(at.loss) + float(found.loss @ found.loss - given.loss @ given.loss) / 2
        pieces = [found.loss.to(self._precise) * self._scale]
        for block, per_sample, scale, _ in self.blocks:
            own = found.samples.get(block.position) if per_sample else at.values[block.span]
            pieces.append(pieces[0][:0] if own is None else own.to(self._precise) * scale)
        if len(rows := torch.cat(pieces)) != len(self._shifts):
            return None
        rows += self._shifts
        penalty = float(self.counted(rows)[self._loss_rows :].square().sum()) / 2
        return Measured(rows, loss * self._scale**2 + penalty, at)

    def counted(self, rows: Tensor) -> Tensor:
        return rows if self.one_sided is None else rows.where(~self.one_sided, rows.relu())

    def active(self, rows: Tensor) -> Tensor | None:
        return None if self.one_sided is None else ~self.one_sided | (rows > 0)

    def rounding(self, epsilon: float) -> float:
        """A change of the merit that says nothing. Rounding the weights alone moves every row."""
        point, rows = self.start.evaluation.point, self.counted(self.start.rows)
        errors = epsilon * self.jacobian.row_squares(point.to(rows)).sqrt() * (rows != 0)
        of_rows = float((rows * errors).norm() + errors.square().sum())
        return TUNING.roundings * epsilon * abs(self.start.merit) + of_rows

    def violation_cost(self, rows: Tensor) -> float:
        """Half the squares of how far an update of the multipliers would shift the rows."""
        return float((self.counted(rows) - self._shifts)[self._loss_rows :].square().sum()) / 2

    def size(self) -> float:
        """The length of the weights, in their units."""
        point = self.start.evaluation.point
        return float((point if self.units is None else point / self.units).norm())

    def relative_residual(self) -> float:
        """The length of the loss's scaled rows, which is in the weights' units, over theirs."""
        size = self.size()
        return float(self.start.rows[: self._loss_rows].norm()) / size if size else math.inf

    def distances(self) -> dict[int, float]:
        """By position, each constraint's violation over the residuals, both over their slopes.

        Those with noise are left out, as their violation never vanishes.
        """
        violations, found = self.counted(self.start.rows - self._shifts), {}
        size = float(violations[: self._loss_rows].norm())
        for block, per_sample, scale, span in self.blocks:
            own = violations[span]  # the few rows that violate a bound stand for all
            violation = float(own.norm()) * (len(own) / max(1, int(own.count_nonzero()))) ** 0.5
            noise = scale * float(self._corrections[block.span].norm())
            steady = per_sample or noise <= _NEGLIGIBLE_NOISE * violation
            if steady and block.position not in self.excesses:
                unweighted = violation / self._weights[block.position] ** 0.5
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
        jacobian = self.jacobian if self.units is None else self.jacobian.with_metric(self.units)
        return likeliest_damping(jacobian, self.start.rows[: self._loss_rows])

    def multipliers(self, rows: Tensor, like: Tensor) -> Tensor:
        """The penalty's derivatives. For samples, it is that by their root mean square."""
        forces, multipliers = self.counted(rows) * self.unit, torch.zeros_like(like)
        for block, per_sample, scale, span in self.blocks:
            own = forces[span] * scale
            if block.position in self.excesses:
                own = own.new_tensor(self.unit * scale**2 * len(own) / 2)
            elif per_sample and (entries := block.span.stop - block.span.start):
                own = own.view(-1, entries).norm(dim=0) * (len(own) / entries) ** 0.5
            multipliers[block.span] = own
        return multipliers


def _row_blocks(found: Linearization, block: Block) -> list[RowBlock]:
    if block.position in found.samples:
        return found.samples[block.position]
    return [found.entries.get(block.position, RowBlock(block.span.stop - block.span.start, {}))]


def _precise(like: Tensor) -> torch.dtype:
    """A Gram matrix has the square of the condition, so float32 would halve the digits."""
    return like.dtype if like.device.type == "mps" else torch.float64
