"""The smallest move that meets the constraints, by damped Gauss-Newton projections."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.recording import Outside
from torchsosp.autodiff.switches import FULL_ACCURACY
from torchsosp.certificate import Certificate
from torchsosp.certificate.linearization import Linearization
from torchsosp.errors import NoInteriorError
from torchsosp.linalg.basis import length_scale
from torchsosp.sets.geometry import RegionNorm

_MAX_HALVINGS, _MAX_JOLTS, _MAX_RETREATS = 12, 3, 4
_FIRST_BUDGET, _LAST_BUDGET = 20, 20_000  # pairs of Jacobian products in one step


class Aim(NamedTuple):
    depth: float = 0.0  # a distance inside each inequality
    offsets: Tensor | None = None  # the smooth values plus these stand for the strict ones
    movable: Tensor | None = None  # 1 for the entries that may move (default: all)
    steps: int = 100


@FULL_ACCURACY.held()
def restore(problem: Problem, tol: float) -> float:
    """Move the parameters, and warn if they still violate the constraints."""
    found = restored(problem, interior_evaluation(problem), tol)
    problem.parameters.write(found.point)
    problem.warn_of_unseen()
    left = {k: v for k, v in problem.layout.violations(found.strict).items() if v > tol}
    if left:
        listing = ", ".join(f"{name!r} by {value:.1e}" for name, value in left.items())
        warnings.warn(
            f"Feasibility was not restored: no move reduces the violation of {listing}. Loosen "
            "constraints that conflict; if this is rounding error, raise tol or use float64.",
            stacklevel=3,
        )
    return violation(problem, found)


def restored(problem: Problem, evaluation: Evaluation, tol: float) -> Evaluation:
    """A nearby point whose violation is at most `tol`, or else the least violated one found."""
    return _projected(problem, evaluation, lambda found: violation(problem, found) <= tol, Aim())


def restored_with_offsets(
    problem: Problem, evaluation: Evaluation, aim: Aim, tolerances: Tensor
) -> Evaluation:
    """The same for an `aim` with offsets, and with a tolerance for each entry."""

    def done(found: Evaluation) -> bool:
        layout = problem.layout
        return bool((layout.excess(found.strict).abs() <= layout.pooled(tolerances)).all())

    start = evaluation.point
    found = _projected(problem, _shifted(problem.evaluate(start), aim), done, aim)
    # Those steps may have overshot. So project the start on the linearization there.
    for _ in range(_MAX_RETREATS if done(found) else 0):
        norm = problem.region.geometry(found.point).norm(1.0, 1e-30).within(aim.movable)
        linear, away = Linearization(problem, found, _FIRST_BUDGET, norm=norm), found.point - start
        move = norm.push(linear.project(norm.pull(away), linear.values).step.to(start))
        trial = _retracted(problem, found.point, norm, move, aim)
        trial = None if trial is None else _projected(problem, trial, done, aim)
        if trial is None or not done(trial) or torch.dist(trial.point, start) >= away.norm():
            break
        found = trial
        if torch.dist(found.point, start) > 0.98 * away.norm():
            break
    return found


def interior_evaluation(problem: Problem) -> Evaluation:
    """At the step's start. If that must be strictly feasible and is not, at a point that is."""
    try:
        return problem.evaluate()
    except Outside:
        closest = most_interior(problem)
    inside = problem.trial(closest.point)
    if inside is None:
        names = ", ".join(map(repr, not_strict(problem, closest))) or "the constraints"
        raise NoInteriorError(
            f"No point was found where {names} hold strictly and the loss is finite. Loosen what "
            "conflicts, start elsewhere, or use BarrierAL, which needs no interior."
        )
    return inside


def without_interior(problem: Problem, tol: float) -> Certificate:
    """The verdict where the loss may not be computed. It lists what no move could make strict."""
    start, closest = problem.parameters.read(), most_interior(problem)
    with problem.constraints_only():
        violations = problem.layout.violations(problem.evaluate(start).values)
    blamed = {name: violations[name] for name in not_strict(problem, closest)}
    problem.parameters.write(start)
    nan, worst = math.nan, max(violations.values())
    return Certificate("infeasible", worst, nan, nan, nan, {}, None, 1.0, blamed or violations, tol)


def most_interior(problem: Problem) -> Evaluation:
    """The constraints alone, at a point where they hold strictly if one can be found."""
    with problem.constraints_only():
        found = problem.evaluate()
        for depth in (1e-2, 1e-4, 1e-7):
            radius = depth * length_scale(found.point)
            found = _projected(problem, found, lambda at: not not_strict(problem, at), Aim(radius))
    return found


def not_strict(problem: Problem, evaluation: Evaluation) -> list[str]:
    layout, values = problem.layout, evaluation.values
    rounding = 100 * problem.parameters.epsilon * layout.pooled(values.abs())
    failing = (
        layout.bounded & (evaluation.weight > 0) & (layout.frame(values).diagonalized >= -rounding)
    )
    return [name for name, entries in layout.named(failing).items() if bool(entries.any())]


def violation(problem: Problem, evaluation: Evaluation) -> float:
    return max(problem.layout.violations(evaluation.strict).values(), default=0.0)


def _projected(
    problem: Problem, evaluation: Evaluation, done: Callable[[Evaluation], bool], aim: Aim
) -> Evaluation:
    best, jolts, radius, budget = evaluation, 0, 0.0, _FIRST_BUDGET
    for _ in range(aim.steps):
        if done(evaluation):
            return evaluation
        trial, exhausted = _gauss_newton_step(problem, evaluation, aim, radius, budget)
        # A rough solution mostly does, as the linearization is itself rough.
        slow = trial is None or violation(problem, trial) > violation(problem, evaluation) / 2
        if slow and exhausted and budget < _LAST_BUDGET:
            trial, budget = trial or evaluation, 4 * budget
        elif trial is None and not radius and problem.region:
            trial, radius = evaluation, 0.1 * length_scale(evaluation.point)
        elif trial is not None:
            radius = float((trial.point - evaluation.point).abs().max())
        elif jolts < _MAX_JOLTS and aim.offsets is None:
            # A gradient can vanish where the violation is largest, as at the centre of a sphere.
            size = 10.0 ** (2 * jolts - 5) * length_scale(evaluation.point)
            jolt = size * problem.random(len(evaluation.point))
            norm = problem.region.geometry(evaluation.point).norm(1.0, size**2)
            trial = _retracted(problem, evaluation.point, norm, norm.push(jolt), aim)
            jolts += 1
        if trial is None:
            break
        evaluation = trial
        best = min(best, evaluation, key=lambda found: violation(problem, found))
    return evaluation if done(evaluation) else best


def _gauss_newton_step(
    problem: Problem, evaluation: Evaluation, aim: Aim, radius: float, budget: int
) -> tuple[Evaluation | None, bool]:
    """With whether the `budget` of products ran out.

    Directions that meet the sets' boundary within `radius` are made expensive.
    """
    layout, start = problem.layout, evaluation.point
    norm = problem.region.geometry(start).norm(1.0, radius**2 + 1e-30).within(aim.movable)
    linear = Linearization(problem, evaluation, budget, norm=norm)
    margin = aim.depth * layout.bounded * linear.seen

    def distance(values: Tensor) -> float:
        return float(layout.excess(values / linear.lengths + margin).norm())

    step = linear.project(torch.zeros_like(start), linear.values + margin).step
    move, before = norm.push(step.to(start)), distance(evaluation.strict)
    move = move * min(1.0, 1e3 * length_scale(start) / (float(move.abs().max()) or 1.0))
    for halving in range(_MAX_HALVINGS):
        trial = _retracted(problem, start, norm, move / 3**halving, aim)
        if trial is not None and distance(trial.strict) < (1 - 0.1 / 3**halving) * before:
            return trial, linear.jacobian.exhausted
    return None, linear.jacobian.exhausted


def _retracted(
    problem: Problem, start: Tensor, norm: RegionNorm, move: Tensor, aim: Aim
) -> Evaluation | None:
    """Projecting, unlike cutting the move short, slides along a curved boundary."""
    depth = min(1e-3, 1e-2 * float(move.abs().max()))
    if not depth > 0:
        return None
    trial = problem.trial(problem.region.entered(start + norm.mended(start, move), depth))
    return None if trial is None else _shifted(trial, aim)


def _shifted(evaluation: Evaluation, aim: Aim) -> Evaluation:
    if aim.offsets is not None:
        evaluation.strict = evaluation.values + aim.offsets * evaluation.weight.sign()
    return evaluation
