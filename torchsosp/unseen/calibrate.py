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
_PATIENCE = 3  # rounds without a pass
_NEWTON_STEPS = 3
_STEPS = 15  # of one round's projection
_BISECTIONS = 5  # of the factor on the last layer's weights
_STALLED = 0.95  # of the last round's worst violation
_MARGIN = 0.07  # of an interval's half-width: the aim is this far inside, as true rates jump
_RUINOUS = 0.75  # of the loss that the model saves over a constant prediction
_AFFORDABLE = 0.1  # of the loss: a move that costs no more is taken as it is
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
    search, origin = _Search(problem, audit, start, tol), _Found(start, first)
    best = search.cheapest(origin) if _may_hold(problem, first) else None
    note = "No move was found after which all would hold, so the parameters are unchanged."
    if best is None or (not _is_affordable(origin, best) and (note := search.ruin(origin, best))):
        problem.parameters.write(start.point)
        return replace(first, status="undecided", notes=(*first.notes, note))
    problem.parameters.write(best.evaluation.point)
    before, after = float(start.closure_loss), float(best.evaluation.closure_loss)
    note = f"The move took the training loss from {before:.4g} to {after:.4g}."
    return replace(best.report, notes=(*best.report.notes, note))


class _Search:
    """It may move all weights, the last layer, or only that layer's bias."""

    def __init__(self, problem: Problem, audit: Callable[[], Audit], start: Evaluation, tol: float):
        self._problem, self._audit, self._tol = problem, audit, tol
        self._tried: list[tuple[float, Audit]] = []  # with their training losses
        self._weights, self._bias = _last_layer(problem, start)
        masks = [] if problem.region else [self._weights + self._bias, self._bias]
        self._masks = [None, *(mask for mask in masks if mask.any() and not mask.all())]

    def cheapest(self, start: _Found) -> _Found | None:
        """Of the smallest moves that hold, the one with the lowest training loss."""
        best = min((self._smallest(start, mask) for mask in self._masks), key=_cost)
        of_scores = self._weights.any() and any(row.basis == BY_CHUNKS for row in start.report.rows)
        # Smaller scores vary less, so bisect for the largest whose intervals fit.
        factor = 0.5
        for count in range(_BISECTIONS if of_scores and not _is_affordable(start, best) else 0):
            shrunk = self._shrunk(start.evaluation, factor * self._weights + 1 - self._weights)
            enough = shrunk is None or float(shrunk.loss) >= _cost(best)
            if shrunk is not None and not enough:
                found = self._audited(shrunk)
                move = found if found.report else self._smallest(found, None)
                best, enough = min(best, move, key=_cost), _is_affordable(found, move)
            factor += 0.25 / 2**count * (1 if enough else -1)
        return best

    def ruin(self, start: _Found, move: _Found) -> str:
        """Empty unless the intervals cost most of the model's lead over a constant prediction.

        What the bounds themselves cost does not count, as no data would spare that.
        """
        before, loss = float(start.evaluation.closure_loss), float(move.evaluation.closure_loss)
        blank = self._shrunk(start.evaluation, 1 - self._weights if self._weights.any() else 0.0)
        lead = 0.0 if blank is None else float(blank.closure_loss) - before
        allowed = max(_RUINOUS * lead, _AFFORDABLE * abs(before))
        if lead <= 0 or loss <= allowed + (least := self._loss_with(start, 0.0)):
            return ""
        return (
            f"The cheapest move that holds takes the training loss from {before:.4g} to "
            f"{loss:.4g}, and a constant prediction has {before + lead:.4g}, so the parameters are "
            f"unchanged. With 4 times the held-out data it would be at most about "
            f"{self._loss_with(start, 0.5):.4g}, and with unlimited data {least:.4g}."
        )

    def _loss_with(self, start: _Found, width: float) -> float:
        """The lowest training loss that would pass, if the intervals were `width` times as wide."""
        layout, origin = self._problem.layout, start.evaluation
        demands = partial(_demands, layout, like=origin.values, width=width)
        moves = (self._projected(origin, origin, demands(start.report), 1, m) for m in self._masks)
        losses = [float(moved.closure_loss) for moved, reached in moves if reached]
        for loss, report in self._tried:
            if report or layout.excess(demands(report).values).abs().max() <= self._tol:
                losses.append(loss)
        return min(losses)

    def _audited(self, evaluation: Evaluation) -> _Found:
        self._problem.parameters.write(evaluation.point)
        self._tried.append((float(evaluation.closure_loss), report := self._audit()))
        return _Found(evaluation, report)

    def _shrunk(self, start: Evaluation, factors: Tensor | float) -> Evaluation | None:
        """The weights times `factors`, and the last bias after Newton steps on the loss."""
        at, nothing = self._problem.trial(start.point * factors), 0 * start.values
        for _ in range(_NEWTON_STEPS):
            if at is None or not (slope := at.gradient(nothing) * self._bias).any():
                break
            curvature = float(slope @ at.hessian(nothing)(slope) / (slope @ slope))
            trial = self._problem.trial(at.point - slope / curvature) if curvature > 0 else None
            if trial is None or trial.loss >= at.loss:
                break
            at = trial
        return at

    def _smallest(self, start: _Found, mask: Tensor | None) -> _Found | None:
        layout, origin, best = self._problem.layout, start.evaluation, None
        at, demands, gain = origin, _demands(layout, start.report, origin.values), 1.0
        for count in range(_ROUNDS if _may_hold(self._problem, start.report) else 0):
            if best is None and count > _PATIENCE:  # many entries seldom all land in a narrow band
                demands = demands._replace(margins=demands.margins * (count - _PATIENCE + 1))
            moved, reached = self._projected(origin, at, demands, gain, mask)
            if torch.equal(moved.point, at.point):
                break
            found = self._audited(moved)
            following = _demands(layout, found.report, origin.values)
            if found.report:
                best, (values, margins) = min(best, found, key=_cost), following
                if not margins.any() or (values >= -2 * margins)[margins > 0].any():
                    break  # it is no farther inside than it has to be
            if mask is not None and not reached:
                break  # so few weights cannot even meet the training data's constraints
            stalled = following.values.max() > _STALLED * demands.values.max()
            if best is None and count > _PATIENCE and stalled:
                break
            gain = _gain(layout, demands, following, moved.values - at.values, gain)
            at, demands = moved, following
        return best

    def _projected(
        self, start: Evaluation, at: Evaluation, demands: _Demands, gain: float, mask: Tensor | None
    ) -> tuple[Evaluation, bool]:
        """The point nearest to `start` that meets the demands made `at`, and whether it does."""
        aim = Aim(0.0, (demands.values + demands.margins) / gain - at.values, mask, _STEPS)
        layout, tolerances = self._problem.layout, demands.margins / 2 / gain + self._tol / 2
        moved = restored_with_offsets(self._problem, start, aim, tolerances)
        left = layout.excess(moved.strict).abs()
        return moved, bool((left <= 2 * layout.pooled(tolerances)).all())


def _last_layer(problem: Problem, start: Evaluation) -> tuple[Tensor, Tensor]:
    """Masks of its weights and of its bias. Both are 0 if none is found."""
    parameters, shapes = problem.parameters, problem.parameters.shapes
    heads = [bool(use.features) for use in start.usage(parameters)[1]]
    matrices = [len(shape) > 1 for shape in shapes]
    heads = matrices if sum(matrices) == 1 else heads
    # A layer lists its bias right after its weight.
    biases = [
        at > 0 and heads[at - 1] and shape == shapes[at - 1][:1] for at, shape in enumerate(shapes)
    ]
    return parameters.spread(heads), parameters.spread(biases)


def _cost(move: _Found | None) -> float:
    return math.inf if move is None else float(move.evaluation.loss)


def _is_affordable(start: _Found, move: _Found | None) -> bool:
    return _cost(move) <= _cost(start) + _AFFORDABLE * abs(_cost(start))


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
    return min(max(slope, _GAINS[0], last / 2), _GAINS[1], 2 * last)
