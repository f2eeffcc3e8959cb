"""Each constraint entry's unit: the multiplier at which it pulls as hard as the loss."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation, Pull, Slopes
from torchsosp.autodiff.problem import Problem
from torchsosp.constraints.layout import Layout
from torchsosp.linalg.basis import norm
from torchsosp.linalg.row_norms import estimated_row_norms
from torchsosp.minibatch.entrywise import coverage
from torchsosp.minibatch.tuning import Tuning

_MOST_PASSES = 16  # with more constraints than this, all are measured as one
_WORTH = 0.1  # of the loss: a guess at what a typical violation costs
_FARTHEST = 1e3  # where its gradient vanishes, a violated entry is this far away, not infinitely
_MOST_RISE = 4.0  # a measurement counts as at most so many times the known unit


class Units(NamedTuple):
    unit: Tensor
    length: Tensor  # of the entry's gradient
    known: Tensor  # whether it was measured where the entry mattered. Until then it is a guess


class Pulls(NamedTuple):
    """A `Pull` for each entry, on one batch."""

    length: Tensor
    force: Tensor
    opposed: Tensor

    def joined(self, later: Pulls, parts: int) -> Pulls:
        """Root mean squares with the last of a batch's `parts`."""
        pairs = zip(self, later, strict=True)
        return Pulls(*(a.square().lerp(b.square(), 1 / parts).sqrt() for a, b in pairs))


def pulls(
    problem: Problem,
    at: Evaluation,
    slopes: Slopes,
    old: Units,
    active: Tensor,
    sizes: Tensor,
    tuning: Tuning,
) -> Pulls:
    """A few entries get a backward pass each. Otherwise each constraint's entries share one.

    Args:
        active: the entries that are violated or have a multiplier.
        sizes: of their values.
    """
    layout, seen = problem.layout, at.weight > 0
    found = lengths, forces, opposed = Pulls(*sizes.new_zeros(3, layout.size))
    if layout.size <= tuning.probes and not layout.indexed_spans:
        entries = [slice(entry, entry + 1) for entry in range(layout.size)]
        for span, weights in _apart(entries, seen.to(sizes)):
            pull = slopes.along(weights)
            lengths[span], (forces[span], opposed[span]) = (
                pull.length,
                _forces(pull, slopes, tuning),
            )
        weights = (
            active * at.strict.sign().masked_fill_(layout.inequality, 1) / lengths
        ).nan_to_num_(0, 0, 0)
        if (count := int(weights.count_nonzero())) > 1:  # if they pull together, each needs less
            together = max(1.0, slopes.along(weights).length ** 2 / count)
            forces /= together
            opposed /= together
    else:
        rough, engaged = _lengths(problem, at, slopes, sizes, tuning), seen.clone()
        lengths.copy_(
            (rough.hypot(old.length) / math.sqrt(2)).where(old.known & (rough > 0), rough)
        )
        for span in _spans(layout):
            engaged[span] &= active[span] | ~(active & seen)[span].any()
        signs = problem.random(layout.size).sign_().masked_fill_(layout.inequality, 1)
        for span, own in _apart(_spans(layout), (signs * engaged / lengths).nan_to_num_(0, 0, 0)):
            pull = slopes.along(own)
            together = max(pull.length, math.sqrt(int(own.count_nonzero())))  # each needs less
            forces[span], opposed[span] = (x / together for x in _forces(pull, slopes, tuning))
    if not slopes.of_weights:  # the two gradients may share none of these coordinates
        guess = (_WORTH * at.loss.abs() * lengths / sizes).nan_to_num_(0, 0) * (forces == 0)
        forces += guess
        opposed += guess
    covered = coverage(layout, seen.to(sizes))
    for span in layout.indexed_spans:
        # Those seen stand for all. Cap that: an entry that comes up seldom needs a firm penalty.
        for one in (forces, opposed):
            one[span] /= covered[span].max().clamp(1, tuning.memory)
        lengths[span] = norm(lengths[span] * seen[span]) / math.sqrt(int(seen[span].sum()) or 1)
    return Pulls(*map(layout.pooled, found))


def renewed(
    old: Units,
    found: Pulls,
    active: Tensor,
    sizes: Tensor,
    urgency: Tensor,
    gain: float,
    tuning: Tuning,
) -> Units:
    """A running mean of the loss's force over the gradient's length.

    Lowering the loss may lower a violation too. So only the force that opposes the constraint
    counts in full, and the rest by its `urgency`.

    A batch that lacks a rare event has no gradient, which shows only that the mean one is shorter.
    At a loss of 0, or far inside the bound, a known unit stays, and otherwise there is a guess.
    """
    # Behind a saturated sigmoid both gradients fade, and their ratio still holds.
    faded = found.force < old.unit * old.length / _MOST_RISE
    flat = old.known & ~faded & (found.length < sizes / _FARTHEST)
    sound = active & (found.force > 0) & (flat | (found.length > 0))
    # An entry that is flat here may be steep at its bound, which a few steps can reach.
    length = found.length.where(sound, found.length.maximum(sizes / tuning.radius))
    length = (old.length / _MOST_RISE).where(flat, length)
    unit = found.opposed.maximum(found.force * urgency).where(found.force > 0, 1) / length
    unit = old.unit.lerp(unit.minimum(_MOST_RISE * old.unit), gain).where(old.known, unit)
    taken = (sound | ~old.known) & (length > 0)
    length = length.maximum(sizes / _FARTHEST).where(~flat, old.length)
    return Units(unit.where(taken, old.unit), length.where(taken, old.length), old.known | sound)


def _forces(pull: Pull, slopes: Slopes, tuning: Tuning) -> tuple[float, float]:
    """The loss's force, and the part of it that is in the constraint's way.

    Lowering the loss can also lower the violation, if both pull on the same weights. It does not
    where the constraint has weights of its own, such as gates, and then all the force counts.
    """
    if not pull.force:
        return (pull.slope, pull.slope) if slopes.of_weights else (0.0, 0.0)
    apart = 1 - pull.force / (tuning.shared * pull.slope)
    return pull.force, max(pull.opposed, apart * pull.force)


def _lengths(
    problem: Problem, at: Evaluation, slopes: Slopes, sizes: Tensor, tuning: Tuning
) -> Tensor:
    """Hutchinson's estimates. Without Jacobian products, one length for each constraint must do."""
    layout, parameters = problem.layout, problem.parameters
    if at.has_products:
        size = sum(parameters.numels)
        return estimated_row_norms(
            at.jvp, lambda: parameters.own(problem.random(size)), tuning.probes
        )
    # Constraints that share a pass may have other units, which their values show.
    shared, lengths = len(layout.blocks) > _MOST_PASSES, torch.zeros_like(sizes)
    scales = sizes.where(sizes > 0, 1) if shared else torch.ones_like(sizes)
    weights = problem.random(layout.size).sign_() * at.weight.sign() / scales
    for span, own in _apart(_spans(layout), weights):
        lengths[span] = scales[span] * slopes.along(own)[0] / norm(own * scales)
    return lengths


def _apart(spans: list[slice], weights: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each span with any weights, and those alone."""
    for span in spans:
        if bool(weights[span].any()):
            own = torch.zeros_like(weights)
            own[span] = weights[span]
            yield span, own


def _spans(layout: Layout) -> list[slice]:
    blocks = layout.blocks
    return [b.span for b in blocks] if len(blocks) <= _MOST_PASSES else [slice(0, layout.size)]
