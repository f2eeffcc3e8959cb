"""The scale of each constraint entry: its gradient's length, and how that compares with ∇f."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from operator import mul

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp._state import declare
from torchsosp.autodiff.evaluation import Evaluation, Slopes
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.linalg.basis import norm as length
from torchsosp.linalg.row_norms import estimated_row_norms
from torchsosp.minibatch.dual.entrywise import Entrywise
from torchsosp.minibatch.tuning import Tuning

_MOST_PASSES = 16  # with more constraints than this, all are measured as one
_WORTH = 0.1  # of the loss: a guess at what a typical violation costs
_FARTHEST = 1e3  # where its gradient vanishes, a violated entry is this far away, not infinitely


class Sensitivity(Entrywise):
    """Measured now and then, from products with the Jacobian J.

    Attributes:
        lengths: of J's rows; 0 if unknown. Dividing by them undoes each entry's units.
        units: the multipliers at which the gradient of a constraint matches that of the loss, on
            the coordinates that it touches.
        peaks: the largest units before the last measurement.
        unmeasured: the entries whose scale is unknown: they were absent, or inactive and flat.
        responses: a bound on how much one step changes an exact entry, for each unit of its
            multiplier: diag(responses) ⪰ J P Jᵀ, with each tensor's gain in P.
        shares: how each tensor's step size over its gradient's size enters `responses`.
    """

    _saved = declare("lengths units peaks responses shares", doubtful="unmeasured")
    _common = ("lengths", "units", "peaks", "unmeasured")

    def __init__(self, like: Tensor, tuning: Tuning) -> None:
        self._tuning = tuning
        self.lengths = self.units = self.peaks = self.responses = like
        self.unmeasured = like.bool()
        self.shares: list[float] = []
        self._after_load()

    @property
    def any_unmeasured(self) -> bool:
        return self._any_unmeasured

    @property
    def highest(self) -> Tensor:
        """The largest units so far."""
        return self._highest

    def follow(self, layout: Layout) -> None:
        self.lengths, self.units = layout.pad(self.lengths), layout.pad(self.units)
        self.peaks = layout.pad(self.peaks)
        self.responses, self.unmeasured = (
            layout.pad(self.responses),
            layout.pad(self.unmeasured, True),
        )
        self._after_load()

    def alarm(self, layout: Layout, means: Tensor, weight: Tensor) -> Tensor:
        """Positive if this batch has an unmeasured entry that is violated on average."""
        violated = torch.where(layout.inequality, means > 0, True)
        return (violated & self.unmeasured).to(weight).dot(weight)

    def awaited(self, layout: Layout, means: Tensor, weight: Tensor) -> bool:
        """Whether this batch has an entry that should be measured at once."""
        return bool(self.alarm(layout, means, weight) + ((self.lengths == 0) & (weight > 0)).sum())

    def all_seen(self, weight: Tensor) -> bool:
        """Whether no entry that was never measured is missing from this batch."""
        return not bool((self.unmeasured & (weight == 0)).any())

    def current_responses(self, gains: Sequence[float]) -> Tensor:
        """`responses`, now that the tensors' step sizes over their gradients' sizes are these."""
        return self.responses * sum(map(mul, self.shares, gains))

    def rearrange(self, sources: Sequence[int | None]) -> None:
        """For other tensors, which had these positions before."""
        self.shares = [0.0 if at is None else self.shares[at] for at in sources if self.shares]

    def measure(
        self,
        problem: Problem,
        evaluation: Evaluation,
        slopes: Slopes,
        multipliers: Tensor,
        mean_squares: Tensor,
        share: float = 1.0,
    ) -> None:
        """Renew the lengths and units of the entries in this batch, or in this `share` of it."""
        if not problem.layout.size:
            return
        layout, values, seen = problem.layout, evaluation.strict, evaluation.weight > 0
        sizes = layout.pooled(mean_squares.sqrt().maximum(values.abs()))
        one_by_one = layout.size <= self._tuning.probes and not layout.indexed_spans
        lengths = (
            torch.zeros_like(values)
            if one_by_one
            else self._probed(problem, evaluation, slopes, sizes)
        )
        forces = torch.zeros_like(values)
        for span, weights in self._groups(problem, seen, None if one_by_one else lengths):
            slope, forces[span] = slopes.along(weights)
            if one_by_one:
                lengths[span] = slope
        # An inactive inequality may be flat here and steep at its bound, so put a floor on lengths.
        slack = layout.inequality & ~layout.indexed & (values < 0) & (multipliers == 0)
        short_run = self._tuning.radius  # about as far as a weight goes between two measurements
        least = layout.pooled(values.abs()) / torch.where(slack, short_run, _FARTHEST)
        # A rare event's gradient is missing from most batches, so one such batch proves nothing.
        flat = ~slack & (lengths < least) & (self.lengths > 0)
        least = torch.where(flat, least.maximum(self.lengths), least)
        unmeasured, lengths = slack & (lengths < least), lengths.maximum(least)
        engaged = seen & ~unmeasured
        for span in _spans(layout):
            forces[span] /= engaged[span].sum().clamp_min(1).sqrt()
        for block in layout.blocks:
            if block.indexed and bool(seen[block.span].any()):
                lengths[block.span] = _rms(lengths[block.span], seen[block.span])
                seen[block.span] = True
        lengths = layout.pooled(lengths)
        seen &= lengths > 0
        forces = layout.pooled(forces)
        if share < 1:  # root mean squares with the batch's earlier parts
            forces = _blended(self.units * self.lengths, forces, share)
            lengths = _blended(self.lengths, lengths, share)
        else:
            self.peaks = self._highest
        self.lengths, units = torch.where(seen, lengths, self.lengths), forces / lengths
        if not slopes.of_weights:
            units = units.where(units > 0, self._guessed_units(evaluation.loss, sizes))
        self.units = torch.where(seen, units, self.units)
        self.unmeasured = torch.where(seen, unmeasured, self.unmeasured)
        self._after_load()

    def measure_responses(
        self,
        problem: Problem,
        evaluation: Evaluation,
        exact: Tensor,
        gains: Sequence[float],
    ) -> None:
        """Each group's mean response, times the top eigenvalue of J P Jᵀ scaled by those."""
        parameters, present = problem.parameters, exact & (self.lengths > 0)
        one_by_one = problem.layout.size <= self._tuning.probes
        responses, shares = torch.zeros_like(self.lengths), [0.0] * len(gains)
        present &= evaluation.weight > 0

        def changes(weights: Tensor) -> list[float]:
            norms = parameters.shards.norms(parameters.split(evaluation.vjp(weights))).tolist()
            return [gain * norm**2 for gain, norm in zip(gains, norms, strict=True)]

        for span, weights in self._groups(problem, present, self.lengths, one_by_one):
            parts = changes(weights)
            responses[span] = sum(parts) / int(present[span].sum()) * self.lengths[span].square()
            shares = [a + b / (sum(parts) or 1.0) for a, b in zip(shares, parts, strict=True)]
        if not sum(shares):
            return
        engaged, overlap = present & ~self.unmeasured & (responses > 0), 1.0
        if int(engaged.sum()) > 1 and not evaluation.has_products:
            aligned = torch.where(engaged, responses.rsqrt(), 0.0)
            overlap = max(1.0, sum(changes(aligned)) / int(engaged.sum()))
        elif int(engaged.sum()) > 1:
            inverse = torch.where(engaged, responses.rsqrt(), 0.0)
            mode = problem.random(len(engaged)) * engaged
            for _ in range(2):
                normal = evaluation.vjp(mode * inverse / (length(mode) or 1.0))
                _private.multiply_each(parameters.split(normal), list(gains))
                mode = evaluation.jvp(normal) * inverse
            overlap = max(1.0, length(mode))
        self.responses = torch.where(present, responses * overlap, self.current_responses(gains))
        pairs = zip(shares, gains, strict=True)
        self.shares = [share / sum(shares) / gain if share else 0.0 for share, gain in pairs]

    def _groups(
        self, problem: Problem, present: Tensor, lengths: Tensor | None, one_by_one: bool = False
    ) -> Iterator[tuple[slice, Tensor]]:
        """Each entry, or else each constraint, with weights that sum its rows as unit vectors."""
        layout = problem.layout
        spans = _spans(layout)
        if one_by_one or lengths is None:
            spans = [slice(at, at + 1) for at in range(layout.size)]
        weights = problem.random(layout.size).sign_() * present
        if lengths is not None:
            weights = torch.where(lengths > 0, weights / lengths, 0.0)
        for span in spans:
            if bool(weights[span].any()):
                own = torch.zeros_like(weights)
                own[span] = weights[span]
                yield span, own

    def _guessed_units(self, loss: Tensor, sizes: Tensor) -> Tensor:
        """Where the two gradients share no coordinates. A value near 0 must not raise the guess."""
        guess = (_WORTH * loss.abs() / sizes).nan_to_num_(0.0, 0.0)
        return guess.where((self.units == 0) | ((guess > 0) & (guess < self.units)), self.units)

    def _probed(
        self, problem: Problem, evaluation: Evaluation, slopes: Slopes, sizes: Tensor
    ) -> Tensor:
        """Hutchinson's estimate. It is rough, so the last one counts too."""
        lengths, count = torch.zeros_like(self.lengths), self._tuning.probes
        parameters = problem.parameters
        if not evaluation.has_products:  # then one length for each constraint must do
            seen = evaluation.weight > 0
            # Constraints that share a pass may have other units, which their values show.
            shared = len(problem.layout.blocks) > _MOST_PASSES
            scales = sizes.where(sizes > 0, 1) if shared else torch.ones_like(lengths)
            for span, weights in self._groups(problem, seen, scales):
                lengths[span] = scales[span] * slopes.along(weights)[0] / length(weights * scales)
            return lengths
        lengths = estimated_row_norms(
            evaluation.jvp, lambda: parameters.own(problem.random(sum(parameters.numels))), count
        )
        known = ~self.unmeasured & (lengths > 0)
        return torch.where(known, lengths.hypot(self.lengths) / math.sqrt(2), lengths)

    def _after_load(self) -> None:
        self._any_unmeasured = bool(self.unmeasured.any())
        self._highest = self.peaks.maximum(self.units)


def _blended(earlier: Tensor, new: Tensor, share: float) -> Tensor:
    return earlier.square().lerp(new.square(), share).sqrt()


def _spans(layout: Layout) -> list[slice]:
    blocks = layout.blocks
    return [b.span for b in blocks] if len(blocks) <= _MOST_PASSES else [slice(0, layout.size)]


def _rms(values: Tensor, among: Tensor) -> float:
    return length(values * among) / math.sqrt(int(among.sum()))
