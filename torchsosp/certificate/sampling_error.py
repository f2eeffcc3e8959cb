"""The conditions for a minimum, each measured against its own sampling error."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial

import torch
from scipy import special
from torch import Tensor

from torchsosp.autodiff.distributed.averaged import AveragedEvaluation
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate.boundary import Boundary
from torchsosp.certificate.linearization import Linearization
from torchsosp.certificate.priced import paid_multipliers
from torchsosp.certificate.report import Certificate, Noise
from torchsosp.certificate.second_order import Curvature, CurvatureTest
from torchsosp.certificate.verdict import sigma_term
from torchsosp.constraints.layout import Layout
from torchsosp.linalg.basis import norm
from torchsosp.statistics.independence import differ, table
from torchsosp.statistics.means import FEWEST_CHUNKS, student, too_few

_RISK = 0.01  # of each test's failing at a minimum of the population's problem
_LEAST_RATIO = 1.5  # a fit to as much other data leaves a gradient of √2 standard errors
_SKETCH = 4096  # numbers that are kept of each chunk's gradient


def judge_sampled(
    problem: Problem, evaluation: Evaluation, tol: float, max_products: int
) -> Certificate:
    """As `judge`, for the population that the chunks of `evaluation` were drawn from."""
    chunks = evaluation.count if isinstance(evaluation, AveragedEvaluation) else 1
    if chunks < FEWEST_CHUNKS:
        raise ValueError(f"{too_few(chunks, FEWEST_CHUNKS)} Split the data into about 20.")
    assert isinstance(evaluation, AveragedEvaluation)
    layout, boundary = problem.layout, Boundary(problem, evaluation.point, tol)
    linearize = partial(Linearization, problem, evaluation, 20 * max_products, problem.seed)
    linear, allowances = linearize(boundary.face_norm()), _allowances(layout, evaluation, tol)
    spectrum = linear.frame.diagonalized
    violations = layout.violations(evaluation.strict) | boundary.violations
    paid = paid_multipliers(layout, evaluation.strict, allowances)
    unpaid, paid = paid.isnan(), paid.nan_to_num(0.0)
    beyond = layout.named(unpaid & (spectrum.where(layout.bounded, spectrum.abs()) > allowances))
    violated = [name for name, entries in beyond.items() if entries.any()]
    violated += [name for name, distance in boundary.violations.items() if distance > tol]
    # What may be at its bound counts as being there, and only that bears a multiplier.
    near = spectrum >= -allowances.maximum(math.sqrt(tol) * linear.lengths)
    active = unpaid & linear.seen & linear.frame.paired(near, torch.logical_and)
    forces = _forces(linear, active, paid)
    multipliers = layout.affordable(linear.multipliers(forces)).where(unpaid, paid)
    loaded = active & linear.frame.paired((forces != 0) | ~layout.bounded, torch.logical_and)
    gradient = evaluation.gradient(multipliers)
    length = norm(gradient + next(boundary.supports(gradient, 0)).normal)
    error, ratio = _gradient_noise(linear, evaluation, multipliers, gradient, loaded)
    if violated or length > ratio * error + tol:
        outcome = Curvature("infeasible" if violated else "not_stationary", math.nan)
    elif _are_sorted(evaluation):
        problem.warn_once(
            "The chunks differ far more than random ones do, as if sorted by their labels. Their "
            "spread then overstates the sampling error, so nothing can pass. Shuffle the rows."
        )
        outcome = Curvature("inconclusive", math.nan)
    else:
        added, metric = boundary.curved(gradient) if problem.region else (None, None)
        local = linear if metric is None else linearize(metric)
        sigma = sigma_term(linear, multipliers, active)

        def test(on: Evaluation) -> Curvature:
            partly = copy.copy(local)
            partly.evaluation = on
            curvature = CurvatureTest(partly, multipliers, tol, max_products, added, sigma)
            return curvature.run(active, loaded, gradient)

        def exact(direction: Tensor) -> float:
            """What the sets' boundaries and the matrices' cones add."""
            total = float(direction @ added(direction)) if added else 0.0
            change = evaluation.jvp(direction) if sigma else direction
            return total + (float(change @ sigma(change)) if sigma else 0.0)

        outcome = _curvature(test, evaluation, multipliers, exact, tol)
    return Certificate(
        status=outcome.status,
        feasibility=max(violations.values(), default=0.0),
        stationarity=length,
        complementarity=max((forces * linear.values)[layout.bounded].abs().tolist(), default=0.0),
        min_curvature=outcome.value,
        multipliers=layout.named(multipliers),
        direction=None if outcome.direction is None else problem.parameters.cast(outcome.direction),
        failure_probability=outcome.failure_probability,
        violations=violations,
        tol=tol,
        unseen=tuple(layout.unseen()),
        noise=Noise(error, ratio, tuple(violated)),
    )


def _are_sorted(evaluation: AveragedEvaluation) -> bool:
    found = evaluation.each(lambda part: None if (e := part.errors()) is None else table(e))
    return differ([one for one in found if one is not None])


def _allowances(layout: Layout, evaluation: AveragedEvaluation, tol: float) -> Tensor:
    """The violation of each entry that sampling could explain."""
    rows = evaluation.by_part(
        lambda part, shares, _: torch.stack([layout.pad(part.strict), shares])
    )
    values, shares = rows.double().unbind(1)
    count = (shares > 0).sum(0)
    spread = (shares * (values - evaluation.strict.cpu())).square().sum(0)
    errors = (spread * count / (count - 1).clamp_min(1)).sqrt()
    widths = student((count - 1).clamp_min(1), _RISK / max(1, layout.size)) * errors
    return layout.pooled(widths.to(evaluation.values)) + tol


def _forces(linear: Linearization, active: Tensor, paid: Tensor) -> Tensor:
    """Those of the `active` entries that cancel the most of the loss's gradient."""
    slope = linear.norm.pull(linear.evaluation.gradient(paid))
    out_of_reach = (linear.layout.bounded & ~active).to(linear.values) * -10 * norm(slope)
    return linear.project(slope, out_of_reach).multipliers


def _gradient_noise(
    linear: Linearization,
    evaluation: AveragedEvaluation,
    multipliers: Tensor,
    gradient: Tensor,
    loaded: Tensor,
) -> tuple[float, float]:
    """The standard error of the gradient, and how many of them it may be long.

    Noise across the active constraints goes into the multipliers, so only the rest counts. The
    limit is a quantile of F, with the number of independent directions that the noise has.
    """
    signs, onto_face = linear.random().sign(), linear.jacobian.null_projector(loaded)
    terms = []
    # The projection may take passes over all chunks, on all ranks together.
    for index in range(evaluation.count):
        part = evaluation.of_parts(slice(index, index + 1))
        deviation = (part.gradient(multipliers) - gradient * part.total_share) / evaluation.count
        deviation = signs * onto_face(linear.norm.restricted(linear.norm.pull(deviation)))
        padded = torch.nn.functional.pad(deviation, (0, -len(deviation) % _SKETCH))
        terms.append(padded.view(-1, _SKETCH).sum(0))
    count, gram = len(terms), torch.stack(terms) @ torch.stack(terms).T
    total = float(gram.trace())
    directions = 1 / float((gram / total).square().sum()) if total else 1.0
    limit = math.sqrt(special.fdtri(directions, directions * (count - 1), 1 - _RISK))
    return math.sqrt(total * count / (count - 1)), max(_LEAST_RATIO, limit)


def _curvature(
    test: Callable[[Evaluation], Curvature],
    evaluation: AveragedEvaluation,
    multipliers: Tensor,
    exact: Callable[[Tensor], float],
    tol: float,
) -> Curvature:
    """Noise lowers the lowest eigenvalue. So half of the chunks find it, and the rest confirm."""
    pooled = test(evaluation)
    if pooled.status == "inconclusive":
        return pooled
    halves = [evaluation.of_parts(slice(first, None, 2)) for first in (0, 1)]
    for finding in (0, 1) if pooled.status == "saddle" else ():
        found = test(halves[finding])
        if found.status == "inconclusive":
            return found
        if (direction := found.direction) is None:
            continue
        both = [_curvatures(half, multipliers, direction) for half in halves]
        own, other = both[finding], both[1 - finding]
        degrees = len(own) + len(other) - 2
        variance = sum(float((half - half.mean()).square().sum()) for half in both) / degrees
        error = float(student(float(degrees), _RISK / 2)) * math.sqrt(variance / len(other))
        if float(other.mean()) + exact(direction) + error < -math.sqrt(tol):
            return pooled
    return Curvature("within_noise", pooled.value, None, pooled.failure_probability)


def _curvatures(half: AveragedEvaluation, multipliers: Tensor, direction: Tensor) -> Tensor:
    """Each chunk's along `direction`, scaled so that the half's is their mean."""
    terms = half.by_part(
        lambda part, shares, share: direction @ part.hessian(multipliers * shares, share)(direction)
    )
    return len(terms) * terms
