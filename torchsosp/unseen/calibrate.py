"""A move after which an audit on held-out data says that the constraints hold.

Each round projects a start onto the training data's constraints, shifted by an offset for each
entry. So the directions come from the training data, and the held-out data set only the offsets.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.switches import FULL_ACCURACY
from torchsosp.certificate.restore import Aim, restored_with_offsets
from torchsosp.constraints.layout import Layout
from torchsosp.unseen.audit import audited
from torchsosp.unseen.audit_report import Audit
from torchsosp.unseen.doubts import require_unseen
from torchsosp.unseen.findings import BY_CHUNKS
from torchsosp.unseen.observation import observe

_ROUNDS = 10  # each looks at the held-out data once
_NEWTON_STEPS = 3
_STEPS = 15  # of one round's projection
_SHRINKING = (0.7, 0.5, 0.35, 0.2, 0.1, 0.03)  # factors on the last layer's weights
_STALLED = 0.95  # of the last round's worst violation
_MARGIN = 0.07  # of an interval's half-width: the aim is this far inside, as true rates jump
_RUINOUS = 0.5  # of the loss that the model saves over a constant prediction
_AFFORDABLE = 0.1  # of the loss, however little the model saves
_GAINS = (0.2, 3.0)  # the range of a held-out value's change over that of the training value


class _Demands(NamedTuple):
    """Flat over the entries."""

    values: Tensor  # at most 0 once the audit passes
    margins: Tensor


class _Found(NamedTuple):
    evaluation: Evaluation
    report: Audit


@FULL_ACCURACY.held()
def calibrate(
    problem: Problem, training: Any, held_out: Any, confidence: float, tol: float
) -> Audit:
    """`problem` is using the `training` chunks."""
    audit = partial(audited, held_out, problem.restrictions, confidence, tol)
    observed = observe(held_out, problem.layout.constraints)
    first = audit(observed)
    require_unseen(observe(training, problem.layout.constraints), observed)
    if first:
        return first
    start = problem.evaluate()
    if missing := problem.layout.unseen():
        raise ValueError(
            f"The training chunks never call {', '.join(map(repr, missing))}, so no direction "
            "would change that. Call the same constraints in both lists of chunks."
        )
    head, origin = _head(problem, start), _Found(start, first)
    best = _cheapest(problem, audit, origin, head, tol) if _may_hold(problem, first) else None
    note = "No move was found after which all would hold, so the parameters are unchanged."
    if best is not None and (ruin := _ruin(problem, origin, best, head, tol)):
        best, note = None, ruin
    problem.parameters.write((start if best is None else best.evaluation).point)
    if best is None:
        return replace(first, status="undecided", notes=(*first.notes, note))
    before, after = float(start.closure_loss), float(best.evaluation.closure_loss)
    note = f"The move took the training loss from {before:.4g} to {after:.4g}."
    return replace(best.report, notes=(*best.report.notes, note))


def _cheapest(
    problem: Problem, audit: Callable[[], Audit], start: _Found, head: _Head | None, tol: float
) -> _Found | None:
    """Of the smallest moves of all weights, the last layer and its bias, and from lower scores."""
    moves = [_smallest(problem, audit, start, tol, mask) for mask in _movable(problem, head)]
    best = min(moves, key=_cost)
    if head is None or not any(row.basis == BY_CHUNKS for row in start.report.rows):
        return best
    # Smaller scores vary less, so their intervals may fit where these do not.
    for factor in _SHRINKING:
        shrunk = _shrunk(problem, start.evaluation, head, factor)
        if shrunk is None or shrunk.loss >= _cost(best):
            break
        problem.parameters.write(shrunk.point)
        if (found := _Found(shrunk, audit())).report:
            best = found
        elif _may_hold(problem, found.report):
            best = min(best, _smallest(problem, audit, found, tol, None), key=_cost)
    return best


def _ruin(problem: Problem, start: _Found, move: _Found, head: _Head | None, tol: float) -> str:
    """Empty unless the intervals cost most of the model's lead over a constant prediction.

    What the bounds themselves cost does not count, as no data would spare that.
    """
    origin, loss = start.evaluation, float(move.evaluation.closure_loss)
    blank = problem.trial(0 * origin.point) if head is None else _shrunk(problem, origin, head, 0.0)
    before = float(origin.closure_loss)
    lead = 0.0 if blank is None else float(blank.closure_loss) - before
    allowed = max(_RUINOUS * lead, _AFFORDABLE * abs(before))
    if lead <= 0 or loss <= before + allowed:
        return ""

    def with_intervals(width: float) -> float:
        demands = _demands(problem.layout, start.report, origin.values, width)
        moves = (
            _projected(problem, origin, origin, demands, 1.0, tol, mask)
            for mask in _movable(problem, head)
        )
        return min([loss, *(float(one.closure_loss) for one, reached in moves if reached)])

    if loss <= (least := with_intervals(0.0)) + allowed:
        return ""
    return (
        f"The cheapest move that holds takes the training loss from {before:.4g} to {loss:.4g}, "
        f"and a constant prediction has {before + lead:.4g}, so the parameters are unchanged. With "
        f"4 times the held-out data it would be about {with_intervals(0.5):.4g}, and with no end "
        f"of them {least:.4g}."
    )


def _shrunk(problem: Problem, start: Evaluation, head: _Head, factor: float) -> Evaluation | None:
    """The last layer's weights times `factor`, and its bias after Newton steps on the loss."""
    at, nothing = problem.trial(start.point * (1 - (1 - factor) * head.weights)), 0 * start.values
    for _ in range(_NEWTON_STEPS):
        if at is None:
            break
        slope = at.gradient(nothing) * head.bias
        curvature = float(slope @ at.hessian(nothing)(slope))
        trial = (
            problem.trial(at.point - slope * (slope @ slope / curvature)) if curvature > 0 else None
        )
        if trial is None or trial.loss >= at.loss:
            break
        at = trial
    return at


def _smallest(
    problem: Problem, audit: Callable[[], Audit], start: _Found, tol: float, movable: Tensor | None
) -> _Found | None:
    layout, origin, best = problem.layout, start.evaluation, None
    at, demands, gain = origin, _demands(layout, start.report, origin.values), 1.0
    for count in range(_ROUNDS):
        if best is None and count > _ROUNDS // 3:  # many entries seldom all land in a narrow band
            demands = demands._replace(margins=demands.margins * (count - _ROUNDS // 3 + 1))
        moved, reached = _projected(problem, origin, at, demands, gain, tol, movable)
        if torch.equal(moved.point, at.point):
            break
        problem.parameters.write(moved.point)
        report = audit()
        if report:
            best = min(best, _Found(moved, report), key=_cost)
        following = _demands(layout, report, origin.values)
        binding = bool((following.values >= -2 * following.margins)[following.margins > 0].any())
        if report and (binding or not following.margins.any()):
            break
        if movable is not None and not reached:
            break  # so few weights cannot even meet the training data's constraints
        stalled = following.values.max() > _STALLED * demands.values.max()
        if best is None and count > _ROUNDS // 3 and stalled:
            break
        gain = _gain(layout, demands, following, moved.values - at.values, gain)
        at, demands = moved, following
    return best


def _projected(
    problem: Problem,
    origin: Evaluation,
    at: Evaluation,
    demands: _Demands,
    gain: float,
    tol: float,
    movable: Tensor | None,
) -> tuple[Evaluation, bool]:
    """The point nearest to `origin` that meets the demands made `at`, and whether it does."""
    layout, offsets = problem.layout, (demands.values + demands.margins) / gain - at.values
    aim, tolerances = Aim(0.0, offsets, movable, _STEPS), demands.margins / 2 / gain + tol / 2
    moved = restored_with_offsets(problem, origin, aim, tolerances)
    return moved, bool((layout.excess(moved.strict).abs() <= 2 * layout.pooled(tolerances)).all())


class _Head(NamedTuple):
    """Masks of the last layer."""

    weights: Tensor
    bias: Tensor


def _head(problem: Problem, start: Evaluation) -> _Head | None:
    parameters, shapes = problem.parameters, problem.parameters.shapes
    heads = [bool(use.features) for use in start.usage(parameters)[1]]
    matrices = [len(shape) > 1 for shape in shapes]
    heads = matrices if sum(matrices) == 1 else heads
    # A layer lists its bias right after its weight.
    biases = [
        at > 0 and heads[at - 1] and shape == shapes[at - 1][:1] for at, shape in enumerate(shapes)
    ]
    return _Head(parameters.spread(heads), parameters.spread(biases)) if any(heads) else None


def _movable(problem: Problem, head: _Head | None) -> list[Tensor | None]:
    return [None, head.weights + head.bias, head.bias] if head and not problem.region else [None]


def _cost(move: _Found | None) -> float:
    return math.inf if move is None else float(move.evaluation.loss)


def _may_hold(problem: Problem, report: Audit) -> bool:
    """Not if the samples are too few, an entry has no bound, or an equality is sampled."""
    if report.hopeless:
        return False
    for block in problem.layout.blocks:
        lower, upper = report.lower[block.name], report.upper[block.name]
        side = lower if block.kind == "semidefinite" else upper
        if not side.isfinite().all() or report.estimates[block.name].isnan().any():
            return False
        if block.kind == "equality" and not lower.equal(upper):
            return False
    return True


def _demands(layout: Layout, report: Audit, like: Tensor, width: float = 1.0) -> _Demands:
    """With the intervals' widths multiplied by `width`."""
    values, margins = {}, {}
    for name, _, shape, kind, *_ in layout.blocks:
        estimate, lower, upper = report.estimates[name], report.lower[name], report.upper[name]
        widths = upper - estimate
        if kind == "semidefinite":
            widths = widths.maximum(estimate - lower).nan_to_num(0.0, 0.0)
            radius = torch.linalg.eigvalsh(widths)[..., -1:]
            estimate, widths = -estimate, radius.expand(shape[:-1]).diag_embed()
        widths = widths.nan_to_num(0.0, 0.0)
        values[name], margins[name] = (estimate + width * widths).nan_to_num(0.0), _MARGIN * widths
    return _Demands(layout.flat(values, like), layout.flat(margins, like))


def _gain(layout: Layout, before: _Demands, after: _Demands, change: Tensor, last: float) -> float:
    """An overfitted model answers less on held-out data, and a true rate more than a smooth one."""
    change = change * (layout.inequality & (before.margins > 0) & (before.values > -before.margins))
    slope = float((after.values - before.values) @ change / (change @ change))
    if math.isnan(slope):
        return last
    least, most = _GAINS
    return min(max(slope, least, last / 2), most, 2 * last)
