"""The smallest move that meets the constraints, by damped Gauss-Newton projections."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.autodiff.recording import Outside
from torchsosp.certificate import Certificate
from torchsosp.certificate.linearization import Linearization
from torchsosp.errors import NoInteriorError
from torchsosp.linalg.basis import length_scale
from torchsosp.sets.geometry import RegionNorm

_MAX_STEPS, _MAX_HALVINGS, _MAX_JOLTS, _MAX_RETREATS = 100, 12, 3, 4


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
    return _projected(problem, evaluation, lambda found: violation(problem, found) <= tol, 0.0)


def restored_with_offsets(
    problem: Problem, evaluation: Evaluation, offsets: Tensor, tolerances: Tensor
) -> Evaluation:
    """The same for the smooth values plus `offsets`, with a tolerance for each entry."""

    def done(found: Evaluation) -> bool:
        layout = problem.layout
        return bool((layout.excess(found.strict).abs() <= layout.pooled(tolerances)).all())

    start = evaluation.point
    found = _projected(problem, _shifted(problem.evaluate(start), offsets), done, 0.0, offsets)
    # Those steps may have overshot. So project the start on the linearization there.
    for _ in range(_MAX_RETREATS if done(found) else 0):
        norm = problem.region.geometry(found.point).norm(1.0, 1e-30)
        linear, away = Linearization(problem, found, norm=norm), found.point - start
        move = norm.push(linear.project(norm.pull(away), linear.values).step.to(start))
        trial = _retracted(problem, found.point, norm, move, offsets)
        trial = None if trial is None else _projected(problem, trial, done, 0.0, offsets)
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
            found = _projected(problem, found, lambda at: not not_strict(problem, at), radius)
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
    problem: Problem,
    evaluation: Evaluation,
    done: Callable[[Evaluation], bool],
    depth: float,
    offsets: Tensor | None = None,
) -> Evaluation:
    """Aims the distance `depth` inside each inequality."""
    best, jolts, radius = evaluation, 0, 0.0
    for _ in range(_MAX_STEPS):
        if done(evaluation):
            return evaluation
        trial = _gauss_newton_step(problem, evaluation, depth, radius, offsets)
        if trial is None and not radius and problem.region:
            trial, radius = evaluation, 0.1 * length_scale(evaluation.point)
        elif trial is not None:
            radius = float((trial.point - evaluation.point).abs().max())
        elif jolts < _MAX_JOLTS:
            # A gradient can vanish where the violation is largest, as at the centre of a sphere.
            size = 10.0 ** (2 * jolts - 5) * length_scale(evaluation.point)
            jolt = size * problem.random(len(evaluation.point))
            norm = problem.region.geometry(evaluation.point).norm(1.0, size**2)
            trial = _retracted(problem, evaluation.point, norm, norm.push(jolt), offsets)
            jolts += 1
        if trial is None:
            break
        evaluation = trial
        best = min(best, evaluation, key=lambda found: violation(problem, found))
    return evaluation if done(evaluation) else best


def _gauss_newton_step(
    problem: Problem, evaluation: Evaluation, depth: float, radius: float, offsets: Tensor | None
) -> Evaluation | None:
    """Directions that meet the sets' boundary within `radius` are made expensive."""
    layout, start = problem.layout, evaluation.point
    norm = problem.region.geometry(start).norm(1.0, radius**2 + 1e-30)
    linear = Linearization(problem, evaluation, norm=norm)
    margin = depth * layout.bounded * linear.seen

    def distance(values: Tensor) -> float:
        return float(layout.excess(values / linear.lengths + margin).norm())

    step = linear.project(torch.zeros_like(start), linear.values + margin).step
    move, before = norm.push(step.to(start)), distance(evaluation.strict)
    move = move * min(1.0, 1e3 * length_scale(start) / (float(move.abs().max()) or 1.0))
    for halving in range(_MAX_HALVINGS):
        trial = _retracted(problem, start, norm, move / 3**halving, offsets)
        if trial is not None and distance(trial.strict) < (1 - 0.1 / 3**halving) * before:
            return trial
    return None


def _retracted(
    problem: Problem, start: Tensor, norm: RegionNorm, move: Tensor, offsets: Tensor | None
) -> Evaluation | None:
    """Projecting, unlike cutting the move short, slides along a curved boundary."""
    depth = min(1e-3, 1e-2 * float(move.abs().max()))
    if not depth > 0:
        return None
    trial = problem.trial(problem.region.entered(start + norm.mended(start, move), depth))
    return trial if trial is None or offsets is None else _shifted(trial, offsets)


def _shifted(evaluation: Evaluation, offsets: Tensor) -> Evaluation:
    """Its strict values become its smooth ones plus `offsets`."""
    evaluation.strict = evaluation.values + offsets * evaluation.weight.sign()
    return evaluation
