"""The smallest move after which an audit on held-out data says that the constraints hold.

Each round projects the start onto the training data's constraints, shifted by an offset for each
entry. So the directions come from the training data, and the held-out data set only the offsets.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.audit_report import Audit
from torchsosp.certificate.restore import restored_with_offsets
from torchsosp.constraints.layout import Layout

_ROUNDS = 10  # each looks at the held-out data once
_MARGIN = 0.07  # of an interval's half-width: the aim is this far inside, as true rates jump
_GAINS = (0.2, 3.0)  # the range of a held-out value's change over that of the training value


class _Demands(NamedTuple):
    """Flat over the entries."""

    values: Tensor  # at most 0 once the audit passes
    margins: Tensor


def calibrate(problem: Problem, audit: Callable[[], Audit], tol: float) -> Audit:
    """`problem` is using the training chunks, and `audit` judges the parameters as they stand."""
    layout, first = problem.layout, audit()
    if first.status == "holds":
        return first
    start = problem.evaluate()
    if missing := layout.unseen():
        raise ValueError(
            f"The training chunks never call {', '.join(map(repr, missing))}, so no direction "
            "would change that. Call the same constraints in both lists of chunks."
        )
    best: tuple[Evaluation, Audit] | None = None
    at, demands, gain = start, _demands(layout, first, start.values), 1.0
    for count in range(_ROUNDS if _may_hold(problem, first) else 0):
        if best is None and count > _ROUNDS // 3:  # many entries seldom all land in a narrow band
            demands = demands._replace(margins=demands.margins * (count - _ROUNDS // 3 + 1))
        offsets = (demands.values + demands.margins) / gain - at.values
        moved = restored_with_offsets(problem, start, offsets, demands.margins / 2 / gain + tol / 2)
        if torch.equal(moved.point, at.point):
            break
        problem.parameters.write(moved.point)
        report = audit()
        if report.status == "holds" and (best is None or _nearer(start, moved, best[0])):
            best = moved, report
        following = _demands(layout, report, start.values)
        binding = bool((following.values >= -2 * following.margins)[following.margins > 0].any())
        if report.status == "holds" and (binding or not following.margins.any()):
            break
        gain = _gain(layout, demands, following, moved.values - at.values, gain)
        at, demands = moved, following
    problem.parameters.write(start.point if best is None else best[0].point)
    if best is None:
        note = "No move was found after which all would hold, so the parameters are unchanged."
        return replace(first, status="undecided", notes=(*first.notes, note))
    before, after = float(start.closure_loss), float(best[0].closure_loss)
    note = f"The move took the training loss from {before:.4g} to {after:.4g}."
    return replace(best[1], notes=(*best[1].notes, note))


def _nearer(start: Evaluation, one: Evaluation, other: Evaluation) -> bool:
    return bool(torch.dist(start.point, one.point) < torch.dist(start.point, other.point))


def _may_hold(problem: Problem, report: Audit) -> bool:
    """Not if an entry has no bound, or an equality is sampled."""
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
