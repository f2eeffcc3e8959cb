"""One Levenberg-Marquardt step on a batch's residuals and constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation, require_finite_derivative
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.linalg.anderson import Anderson
from torchsosp.method import Settings
from torchsosp.residuals.least_squares import LeastSquares
from torchsosp.residuals.limits import selects
from torchsosp.residuals.penalty_model import Measured, PenaltyModel
from torchsosp.residuals.selection import Selection
from torchsosp.residuals.tuning import TUNING, Tuning


class Coordinates(NamedTuple):
    """Those in which a step is free of the sets."""

    pull: Matvec  # a gradient, or a Jacobian's rows
    advanced: Matvec  # the point at which a step ends


class Outcome(NamedTuple):
    evaluation: Evaluation  # where the step ends
    multipliers: Tensor
    forces: Tensor  # the multipliers that would balance the penalty there
    figures: dict[str, float]
    decrease: float  # of the merit, as a share of it
    slope: float  # the largest entry of its gradient before the step, in the loss's units
    slow: bool  # whether the Jacobian took a backward pass for each row
    lead: Callable[[Evaluation], float]  # log(merit there / merit where the step began)
    is_noise: Callable[[], bool]  # whether the loss's residuals look like independent noise


class _Trial(NamedTuple):
    direction: Tensor
    end: Measured
    ratio: float  # of the decrease to the predicted one


class _Proposal(NamedTuple):
    direction: Tensor
    change: Tensor  # of the rows along it
    solve: Matvec

    def within(self, reach: float) -> _Proposal:
        """One wild label can make a far point the best one for its batch."""
        if (length := float(self.direction.norm())) <= reach:
            return self
        return _Proposal(self.direction * reach / length, self.change * reach / length, self.solve)


class GaussNewton(Stateful):
    """d = argmin |r + J d|² + damping |d - μ d₋|², with the constraints' rows in r.

    The damping follows the ratio of the actual to the predicted decrease. That makes d the cubic
    subproblem's solution, for a cubic weight of 2 damping / |d|. The momentum is that of
    Goldshlager, Abrahamsen and Lin's SPRING.

    Attributes:
        last: d₋; None before the first step that was taken.
        estimates: of the constraints' values on all the data, after the last step; infinite if
            there is none. They follow each step's effect, so they equal values that have no noise.
        weights: of the constraints against the loss, by position.
        guesses: for each tensor of residuals, where to begin the search for its Jacobian.
        units: of the parameters in the last step; None if all were 1.
        reach: the longest d that recent steps justify, in those units.
    """

    _saved = declare("damping last estimates weights guesses units reach")

    def __init__(self, tuning: Tuning = TUNING) -> None:
        self._tuning, self.damping = tuning, tuning.first_damping
        self.estimates: Tensor | None = None
        self.last: Tensor | None = None
        self.units: Tensor | None = None
        self.reach = math.inf
        self.weights: dict[int, float] = {}
        self.guesses: dict[str, int] = {}

    def step(
        self,
        problem: Problem,
        settings: Settings,
        peak: float,
        at: Evaluation,
        multipliers: Tensor,
        coordinates: Coordinates | None = None,
    ) -> Outcome | None:
        """None if a run starts where the model is flat, so that only curvature shows a way.

        `peak` is the largest `lr` so far. Raises `TooLargeError`, as only the graph shows whether a
        wide Jacobian has factors.
        """
        layout = problem.layout
        known = layout.pad(at.values[:0] if self.estimates is None else self.estimates, math.inf)
        news = at.strict.lerp(known, 1 - TUNING.value_gain)
        estimates = news.where(known.isfinite() & ~layout.indexed, at.strict)
        least = {block.position: self._tuning.least_weight for block in layout.blocks}
        self.weights = least | self.weights
        model = self._model(problem, at, multipliers, estimates)
        start = model.start
        gradient = model.jacobian.transposed_times(model.counted(start.rows)) + model.rest
        require_finite_derivative(slope := float(gradient.abs().max()), "Jacobian")
        if self.last is None and not (slope and model.unit):
            return None
        end = self._search(problem, settings, peak, model, coordinates)
        seen, pace = at.weight > 0, settings.lr / peak
        self.estimates = (estimates + (end.evaluation.values - at.values)).where(seen, known)
        wanted = model.multipliers(end.rows, multipliers)
        gained, gain = start.merit - end.merit, pace * self._dual_gain(model, end)
        self._reweigh(model, pace, problem.parameters.epsilon)
        move = float(torch.dist(end.evaluation.point, at.point))
        figures = {
            "damping": self.damping * model.unit,
            "cubic_weight": 2 * self.damping * model.unit / move if move else math.inf,
            "penalty": model.unit * max((rows.scale**2 for rows in model.blocks), default=0.0),
        }
        return Outcome(
            end.evaluation,
            multipliers.lerp(wanted, seen.to(wanted) * gain),
            wanted,
            figures,
            decrease=gained / (abs(start.merit) or 1.0),
            slope=slope * model.unit,
            slow=model.slow,
            lead=model.lead,
            is_noise=lambda: model.likeliest_damping() > TUNING.noise_damping * self.damping,
        )

    def _model(
        self, problem: Problem, at: Evaluation, multipliers: Tensor, estimates: Tensor
    ) -> PenaltyModel:
        self.guesses = dict(self.guesses)
        found = at.linearized(problem.parameters, self.guesses, problem.random)
        if found.slow:
            problem.warn_once(
                "The Jacobian of some residuals takes a backward pass for each of them, which is "
                "slow. Their samples are coupled, as by BatchNorm, or the weights are not those of "
                "linear layers."
            )
        selection = None
        if selects(problem, at, self._tuning):
            problem.warn_once(
                "There are too many residuals for one system, so each step takes about "
                f"{TUNING.selected} of them. A batch of that size does as well in less time."
            )
            selection = Selection(problem, at.residuals(), found, TUNING.selected)
        model = PenaltyModel(
            problem,
            at,
            found,
            multipliers,
            estimates,
            self.weights,
            selection,
            self.units,
            self._tuning,
        )
        self.units = None if model.units is None else model.units.to(at.point)
        return model

    def _dual_gain(self, model: PenaltyModel, end: Measured) -> float:
        """A violation says little of the multipliers until the subproblem is about solved."""
        gained, cost = model.start.merit - end.merit, model.violation_cost(end.rows)
        # Under heavy damping a step gains little even far from a solution. Terms that are no
        # squares always need it, as it stands in for their curvature.
        crawling = self.damping > TUNING.heavy_damping and not bool(model.rest.any())
        if crawling and gained > TUNING.idle * abs(end.merit):
            return 0.0
        return self._tuning.dual_gain * (1.0 if cost >= gained else cost / gained)

    def _reweigh(self, model: PenaltyModel, pace: float, epsilon: float) -> None:
        """A constraint gains weight until it is far nearer to being met than the residuals are."""
        growth, least = self._tuning.weight_growth**pace, self._tuning.least_weight
        # The Gram matrix rounds in proportion to its heaviest rows. That must stay below the
        # damping, unless the residuals are too large for those digits to matter.
        affordable = max(self.damping, model.relative_residual() ** 2) / TUNING.gram_rounding
        most = min(epsilon**-TUNING.heaviest, affordable)
        for position, distance in model.distances().items():
            weight = self.weights[position] * (growth if distance > TUNING.nearer else 1 / growth)
            self.weights[position] = max(least, min(most, weight))
        for position, excess in model.excesses.items():
            weight = self.weights[position] * math.exp(TUNING.misfit_gain * pace**0.5 * excess)
            self.weights[position] = max(TUNING.least_misfit_weight, min(most, weight))

    def _search(
        self,
        problem: Problem,
        settings: Settings,
        peak: float,
        model: PenaltyModel,
        coordinates: Coordinates | None,
    ) -> Measured:
        """Raise the damping until a step lowers the merit."""
        jacobian, rest, origin = model.jacobian, model.rest, model.start.evaluation.point
        if coordinates is not None:
            jacobian = jacobian.mapped(lambda rows: coordinates.pull(rows.to(origin)).to(rows))
            rest = coordinates.pull(rest.to(origin)).to(rest)
        # A group's lr scales its part of the metric, and the largest one the whole step.
        metric = (settings.factor(problem) / settings.lr) ** 0.5
        units = 1.0 if self.units is None else self.units
        metric = metric * units
        if isinstance(metric, Tensor):
            jacobian, rest = jacobian.with_metric(metric), rest * metric

        def measure(step: Tensor) -> Measured | None:
            move = step.to(origin) * metric
            found = problem.trial(coordinates.advanced(move) if coordinates else origin + move)
            return None if found is None else model.measured(found)

        system, pace, tuning = LeastSquares(jacobian), settings.lr / peak, self._tuning
        length = min(1.0, tuning.relaxation * peak * math.sqrt(pace))
        last = torch.zeros_like(rest) if self.last is None else (self.last / units).to(rest)
        noise, first = model.rounding(problem.parameters.epsilon), self.damping
        corrections, size = tuning.corrections, max(1.0, model.size())
        reach = min(size, max(self.reach, size * problem.parameters.epsilon**0.5))
        for _ in range(TUNING.trials):
            prior = tuning.momentum * last - rest / self.damping
            proposal = _proposed(model, system, self.damping, prior)
            proposal = proposal and proposal.within(reach)
            trial = proposal and _tried(model, proposal, length, rest, measure, noise, corrections)
            if trial is not None:
                # A step that a schedule has shortened is bound to do well, which proves little.
                factor = TUNING.fall**pace if trial.ratio > TUNING.good else TUNING.rise
                self.damping = max(self.damping * factor, _least_damping(pace))
                self.last = trial.direction.to(origin) * units
                stride = tuning.lengthening * float(trial.direction.norm())
                self.reach = max(stride, TUNING.reach_decay * reach)
                return trial.end
            self.damping, last = self.damping * TUNING.retreat, last * tuning.kept
        self.damping = min(self.damping, max(first, TUNING.most_damping))
        self.last = None if self.last is None else torch.zeros_like(origin)
        return model.start


def _least_damping(pace: float) -> float:
    """It rises as `pace`, which is `lr` over its peak, falls.

    An exact fit of one batch errs between its points, and shorter steps average that out slowly.
    So the end of a schedule keeps to the directions that a batch determines well.
    """
    share = max(pace**TUNING.damping_power, TUNING.least_damping / TUNING.heavy_damping)
    return TUNING.least_damping / share


def _proposed(
    model: PenaltyModel, system: LeastSquares, damping: float, prior: Tensor
) -> _Proposal | None:
    """The damped solution near `prior`. A few solves find the inequalities that bind."""
    rows, jacobian, proposal = model.start.rows, system.jacobian, None
    drifted, active = rows + jacobian.times(prior), model.active(rows)
    for _ in range(TUNING.active_sets):
        if (solve := system.solver(damping, active)) is None:
            return None
        direction = prior - solve(drifted)
        proposal = _Proposal(direction, jacobian.times(direction), solve)
        before, active = active, model.active(rows + proposal.change)
        if active is None or before is None or torch.equal(active, before):
            break
    return proposal


def _tried(
    model: PenaltyModel,
    proposal: _Proposal,
    length: float,
    rest: Tensor,
    measure: Callable[[Tensor], Measured | None],
    noise: float,
    corrections: int,
) -> _Trial | None:
    """None unless the merit falls, or changes by no more than `noise`."""
    start, step = model.start, length * proposal.direction
    predicted = start.rows + length * proposal.change
    before, after = (model.counted(rows).square().sum() for rows in (start.rows, predicted))
    expected = float((before - after) / 2 - rest @ step)
    if not expected > -noise or (end := measure(step)) is None:
        return None
    # Curvature bends the residuals away from their prediction. The same factor pulls them back.
    mixing, last = Anderson(), end
    for count in range(corrections):
        if start.merit - end.merit > TUNING.excellent * expected - noise:
            break
        step = mixing.next(step, -proposal.solve(last.rows - predicted))
        # The first correction may overshoot, which the mixing then learns from.
        if (better := measure(step)) is None or (count and better.merit >= last.merit):
            break
        last, end = better, min(end, better, key=lambda one: one.merit)
    ratio = (start.merit - end.merit + noise) / (expected + noise or 1.0)
    return _Trial(proposal.direction, end, ratio) if ratio > 0 else None
