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
    best = _cheapest(problem, audit, start, first, tol) if _may_hold(problem, first) else None
    problem.parameters.write((start if best is None else best.evaluation).point)
    if best is None:
        note = "No move was found after which all would hold, so the parameters are unchanged."
        return replace(first, status="undecided", notes=(*first.notes, note))
    before, after = float(start.closure_loss), float(best.evaluation.closure_loss)
    note = f"The move took the training loss from {before:.4g} to {after:.4g}."
    return replace(best.report, notes=(*best.report.notes, note))


def _cheapest(
    problem: Problem, audit: Callable[[], Audit], start: Evaluation, first: Audit, tol: float
) -> _Found | None:
    """The lowest loss among the smallest moves of all weights, the last layer and its bias."""
    head = _head(problem, start)
    options = [None, *([head.both, head.bias] if head and not problem.region else [])]
    moves = (_smallest(problem, audit, start, first, tol, movable) for movable in options)
    if found := [move for move in moves if move is not None]:
        return min(found, key=lambda move: float(move.evaluation.loss))
    if head is None or not any(row.basis == BY_CHUNKS for row in first.rows):
        return None
    # Smaller scores vary less, so their intervals may fit where these do not.
    for factor in _SHRINKING:
        if (shrunk := _shrunk(problem, start, head, factor)) is None:
            break
        problem.parameters.write(shrunk.point)
        if report := audit():
            return _Found(shrunk, report)
        if _may_hold(problem, report) and (
            move := _smallest(problem, audit, shrunk, report, tol, None)
        ):
            return move
    return None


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
    problem: Problem,
    audit: Callable[[], Audit],
    start: Evaluation,
    first: Audit,
    tol: float,
    movable: Tensor | None,
) -> _Found | None:
    layout, best = problem.layout, None
    at, demands, gain = start, _demands(layout, first, start.values), 1.0
    for count in range(_ROUNDS):
        if best is None and count > _ROUNDS // 3:  # many entries seldom all land in a narrow band
            demands = demands._replace(margins=demands.margins * (count - _ROUNDS // 3 + 1))
        offsets = (demands.values + demands.margins) / gain - at.values
        aim, tolerances = Aim(0.0, offsets, movable, _STEPS), demands.margins / 2 / gain + tol / 2
        moved = restored_with_offsets(problem, start, aim, tolerances)
        if torch.equal(moved.point, at.point):
            break
        problem.parameters.write(moved.point)
        report = audit()
        if report and (best is None or _nearer(start, moved, best.evaluation)):
            best = _Found(moved, report)
        following = _demands(layout, report, start.values)
        binding = bool((following.values >= -2 * following.margins)[following.margins > 0].any())
        if report and (binding or not following.margins.any()):
            break
        if (
            movable is not None
            and (layout.excess(moved.strict).abs() > 2 * layout.pooled(tolerances)).any()
        ):
            break  # so few weights cannot even meet the training data's constraints
        if (
            best is None
            and count > _ROUNDS // 3
            and following.values.max() > _STALLED * demands.values.max()
        ):
            break
        gain = _gain(layout, demands, following, moved.values - at.values, gain)
        at, demands = moved, following
    return best


class _Head(NamedTuple):
    """Masks of the last layer."""

    weights: Tensor
    bias: Tensor
    both: Tensor


def _head(problem: Problem, start: Evaluation) -> _Head | None:
    parameters, shapes = problem.parameters, problem.parameters.shapes
    heads = [bool(use.features) for use in start.usage(parameters)[1]]
    matrices = [len(shape) > 1 for shape in shapes]
    heads = matrices if sum(matrices) == 1 else heads
    # A layer lists its bias right after its weight.
    biases = [
        at > 0 and heads[at - 1] and shape == shapes[at - 1][:1] for at, shape in enumerate(shapes)
    ]
    weights, bias = parameters.spread(heads), parameters.spread(biases)
    return _Head(weights, bias, weights + bias) if any(heads) else None


def _nearer(start: Evaluation, one: Evaluation, other: Evaluation) -> bool:
    return bool(torch.dist(start.point, one.point) < torch.dist(start.point, other.point))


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


def _demands(layout: Layout, report: Audit, like: Tensor) -> _Demands:
    values, margins = {}, {}
    for name, _, shape, kind, *_ in layout.blocks:
        estimate, lower, upper = report.estimates[name], report.lower[name], report.upper[name]
        widths = upper - estimate
        if kind == "semidefinite":
            widths = widths.maximum(estimate - lower).nan_to_num(0.0, 0.0)
            radius = torch.linalg.eigvalsh(widths)[..., -1:]
            estimate, widths = -estimate, radius.expand(shape[:-1]).diag_embed()
        widths = widths.nan_to_num(0.0, 0.0)
        values[name], margins[name] = (estimate + widths).nan_to_num(0.0), _MARGIN * widths
    return _Demands(layout.flat(values, like), layout.flat(margins, like))


def _gain(layout: Layout, before: _Demands, after: _Demands, change: Tensor, last: float) -> float:
    """An overfitted model answers less on held-out data, and a true rate more than a smooth one."""
    change = change * (layout.inequality & (before.margins > 0) & (before.values > -before.margins))
    slope = float((after.values - before.values) @ change / (change @ change))
    if math.isnan(slope):
        return last
    least, most = _GAINS
    return min(max(slope, least, last / 2), most, 2 * last)
