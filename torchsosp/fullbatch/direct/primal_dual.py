"""Newton's method on the optimality conditions, with stored derivatives and a log barrier.

It follows Wächter and Biegler (see `filter`). A step factors one saddle-point system, so its cost
does not depend on how stiff the constraints are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.direct.filter import LEAST_FRACTION, Direction, Filter
from torchsosp.fullbatch.direct.recovery import restored
from torchsosp.fullbatch.direct.standard_form import (
    Iterate,
    NewtonSystem,
    NotSparse,
    Program,
    measured_scales,
    to_boundary,
)
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg import Array, to_array
from torchsosp.linalg.basis import length_scale
from torchsosp.linalg.saddle_point import DEPENDENCE, SaddlePoint
from torchsosp.linalg.sparse_map import as_tensor
from torchsosp.method import Signal

# The start and the barrier weight μ, after Wächter and Biegler.
_FIRST_WEIGHT, _PUSH = 0.1, 1e-2  # the first μ, and the least distance from a bound
_LARGEST_ESTIMATE = 1e3  # larger least-squares multipliers come from nearly dependent rows
_LARGE_DUALS = 100  # the optimality error is taken relative to mean multipliers above this
_SOLVED = 10  # μ falls once that error is within so many times μ,
_WEIGHT_FALL, _WEIGHT_POWER = 5, 1.5  # by this factor or to this power, whichever is lower
_RESTORED = 0.9  # of the violation: restoration ends below it

# The inertia correction: shifts of the Hessian are tried until it is convex along the constraints.
_FIRST_SHIFT, _FIRST_GROWTH = 1e-4, 100  # a fast search, while no earlier shift is known
_SHIFT_FALL, _SHIFT_GROWTH = 3, 8  # a finer one, from a little below the last shift
_LEAST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e20

# Leaving a saddle.
_INVERSE_ITERATIONS = 30  # they share one factorization, so they are cheap
_ESCAPE_LENGTH, _ESCAPE_FRACTION = 0.1, 0.9  # the move's largest entry, and the most of a gap
_ESCAPE_WEIGHT = 1e-6  # the least μ afterwards, as steps along a bound crawl at a smaller one

# Stalls. The powers are of the loss's relative rounding error.
_RUNAWAY = 1e12  # parameters this large suggest an unbounded problem, which only descent can tell
_MOST_PAIRS = 100  # in the filter at one μ: steps then only trade loss for violation, as at a kink
_SHORT_STEP = 1e-3  # of the Newton step: a shorter one counts as stalled
_ROUNDING_POWER = 2 / 3  # smaller errors and steps count as 0,
_STALLED_FALL = 10  # and after such a step μ falls by this factor
_SOLVED_POWER = 0.4  # a stall with a smaller error is put down to rounding


class Outcome(NamedTuple):
    evaluation: Evaluation
    multipliers: Tensor
    signal: Signal | None


class _Conditions(NamedTuple):
    """The derivatives at a point."""

    point: Iterate
    gradient: Array
    jacobian: sparse.csr_array


class PrimalDual(Stateful):
    """A primal-dual interior-point method, with all quantities in the units of `Program`.

    Attributes:
        duals, bound_duals: the multipliers of C(w) = 0, and of the bounds in `Iterate.gaps`.
        shift: what the Hessian last needed to be convex along the constraints.
        stalls: steps in a row that got almost nowhere.
        escapes: how many saddles it has left.
        tol_factor: multiplies `tol`, and is lowered when the certificate fails.
    """

    _saved = declare(
        "scales slacks duals bound_duals barrier_weight shift filter escapes",
        setbacks="stalls",
        strictness="tol_factor",
    )

    def __init__(self, like: Tensor) -> None:
        self.scales = self.slacks = self.duals = self.bound_duals = like
        self.barrier_weight, self.shift, self.filter = 0.0, 0.0, Filter()
        self.stalls, self.escapes, self.tol_factor = 0, 0, 1.0

    def step(
        self, problem: Problem, at: Evaluation, tol: float, escape: Tensor | None, dense: bool
    ) -> Outcome | None:
        """None if this method cannot go on."""
        try:
            with np.errstate(all="ignore"):
                return self._step(problem, at, tol, escape, dense)
        except (NotSparse, FloatingPointError):
            return None

    def _step(
        self, problem: Problem, at: Evaluation, tol: float, escape: Tensor | None, dense: bool
    ) -> Outcome | None:
        fresh = len(self.scales) != len(at.values) + 1 or self._outgrown(at)
        if fresh:
            if not dense and problem.structure.hessian(at, 0 * at.values) is None:
                return None
            self.scales = as_tensor(measured_scales(problem, at, dense), at.point)
        program = Program(problem, at.point, to_array(self.scales), dense)
        start = self._start(program, at) if fresh else program.at(at, to_array(self.slacks))
        if escape is not None:
            start = self._escaped(program, start, program.direction(escape))
        here = _Conditions(start, program.gradient(start), program.jacobian(start))
        if fresh:
            self._estimate_duals(here)
            given = problem.layout.pad_multipliers(at.values[:0])
            self.duals = self.duals.where(given == 0, given * self.scales[0] / self.scales[1:])
        end, signal = self._advanced(
            program, here, tol, TUNING.roundings * problem.parameters.epsilon
        )
        if (
            end is None
            or self.escapes > TUNING.direct_patience
            or len(self.filter.pairs) > _MOST_PAIRS
            or length_scale(end.evaluation.point) > _RUNAWAY
        ):
            return None
        self.slacks = as_tensor(end.slacks, at.point)
        multipliers = problem.layout.project(program.multipliers(end, to_array(self.duals)))
        return Outcome(end.evaluation, multipliers, signal)

    def _outgrown(self, at: Evaluation) -> bool:
        """Whether the loss has become far steeper than where it was measured."""
        return bool(self.scales[0] * at.loss_gradient.abs().sum() > TUNING.steeper)

    def _advanced(
        self, program: Program, here: _Conditions, tol: float, noise: float
    ) -> tuple[Iterate | None, Signal | None]:
        if self._is_stationary(here, tol):
            downhill = self._negative_curvature(program, here, tol)
            if downhill is None:
                return here.point, "stationary"
            return self._escaped(program, here.point, downhill), None
        error = self._lower_weight(here, tol, noise)
        end = self._newton(program, here, noise) or self._restored(program, here.point)
        if end is not None and self.stalls <= TUNING.direct_patience:
            return end, None
        # If only rounding is in the way, no other method would do better.
        solved = max(error, self.barrier_weight) <= noise**_SOLVED_POWER
        return (here.point, "stalled") if solved else (None, None)

    def _start(self, program: Program, at: Evaluation) -> Iterate:
        """Well inside the bounds, as steps from near one would be cut short."""
        none = np.zeros(len(program.inequalities))
        point = program.at(at, none + 1)
        point = program.at(at, np.maximum(1 - point.residuals[program.inequalities], _PUSH))
        below, above = np.maximum(_PUSH * np.minimum(1, point.gaps.sum(0)) - point.gaps, 0)
        if (below + above).any():
            point = program.moved(point, below - above) or point
        self.barrier_weight, self.stalls, self.escapes = _FIRST_WEIGHT, 0, 0
        self.filter.pairs, self.filter.first_violation = [], max(1.0, point.violation)
        self.bound_duals = as_tensor(1.0 * np.isfinite(point.gaps), at.point)
        return point

    def _escaped(self, program: Program, point: Iterate, direction: Array) -> Iterate:
        """A short move off a saddle, from where Newton steps can go on."""
        step = _ESCAPE_LENGTH * direction / np.abs(direction).max()
        self.filter.pairs, self.escapes = [], self.escapes + 1
        self.barrier_weight = max(self.barrier_weight, _ESCAPE_WEIGHT)
        return program.moved(point, point.to_boundary(step, _ESCAPE_FRACTION) * step) or point

    def _negative_curvature(self, program: Program, here: _Conditions, tol: float) -> Array | None:
        """Along the constraints, by inverse iteration, if it is below the certificate's limit."""
        point, limit = here.point, float(self.scales[0]) * tol**0.5
        hessian = program.hessian(point, to_array(self.duals))
        diagonal = (to_array(self.bound_duals) / point.gaps).sum(0) + limit
        if NewtonSystem(hessian, diagonal, here.jacobian).is_convex():
            return None
        system = self._convex_system(hessian, diagonal, here.jacobian)
        direction = np.random.default_rng(self.escapes).normal(size=len(diagonal))
        for _ in range(_INVERSE_ITERATIONS):
            direction, _ = system.solve(direction / np.linalg.norm(direction), 0 * point.residuals)
        own = direction[: hessian.shape[0]]
        return direction if own @ (hessian @ own) + diagonal @ direction**2 < 0 else None

    def _estimate_duals(self, here: _Conditions) -> None:
        """By least squares."""
        lower, upper = to_array(self.bound_duals)
        system = SaddlePoint(sparse.eye(len(lower)), here.jacobian, DEPENDENCE)
        _, duals = system.solve(lower - upper - here.gradient, 0 * here.point.residuals)
        plausible = np.abs(duals).max(initial=0) <= _LARGEST_ESTIMATE
        self.duals = as_tensor(duals * plausible, self.scales)

    def _is_stationary(self, here: _Conditions, tol: float) -> bool:
        """Whether the certificate's first-order conditions should hold, in the user's units."""
        point, scales, tol = here.point, to_array(self.scales), tol * self.tol_factor
        force = (here.gradient + here.jacobian.T @ to_array(self.duals)) / scales[0]
        ahead = np.where(force > 0, *point.gaps)
        projected = np.minimum(np.abs(force), ahead)
        gap = float((np.abs(force) * ahead).sum(where=ahead < np.abs(force)))
        # Many small violations add up in the loss.
        violation = max(
            np.abs(point.residuals / scales[1:]).max(initial=0),
            np.abs(point.residuals * to_array(self.duals)).sum() / scales[0],
        )
        return bool(max(np.linalg.norm(projected), violation, gap) <= tol / 2)

    def _lower_weight(self, here: _Conditions, tol: float, noise: float) -> float:
        """Lower μ while its subproblem is solved. Returns the primal and dual residual."""
        point, duals, bound_duals = here.point, to_array(self.duals), to_array(self.bound_duals)
        bounded = np.isfinite(point.gaps)
        force = here.gradient + here.jacobian.T @ duals - bound_duals[0] + bound_duals[1]
        size = max(
            1.0,
            (np.abs(duals).sum() + bound_duals.sum())
            / (len(duals) + bounded.sum() + 1)
            / _LARGE_DUALS,
        )
        error = max(np.abs(force).max() / size, np.abs(point.residuals).max(initial=0))
        error *= error > noise**_ROUNDING_POWER
        products = point.gaps[bounded] * bound_duals[bounded]
        # An active bound whose multiplier is 0 is approached only as √μ.
        floor = min(1.0, float(self.scales[0])) * (tol * self.tol_factor / TUNING.tol_margin) ** 2
        floor /= max(1, len(products))
        while (weight := self.barrier_weight) > floor:
            if max(error, np.abs(products - weight).max(initial=0) / size) > _SOLVED * weight:
                break
            self.barrier_weight, self.filter.pairs = (
                max(floor, min(weight / _WEIGHT_FALL, weight**_WEIGHT_POWER)),
                [],
            )
        return float(error)

    def _newton(self, program: Program, here: _Conditions, noise: float) -> Iterate | None:
        point, weight, duals = here.point, self.barrier_weight, to_array(self.duals)
        central = weight / point.gaps
        bound_duals = to_array(self.bound_duals).clip(
            central / TUNING.dual_spread, central * TUNING.dual_spread
        )
        stiffness = bound_duals / point.gaps
        system = self._convex_system(program.hessian(point, duals), stiffness.sum(0), here.jacobian)
        gradient = here.gradient - central[0] + central[1]
        force = gradient + here.jacobian.T @ duals
        step, change = system.solve(-force, -point.residuals)
        direction = Direction(step, float(gradient @ step), lambda c: system.solve(-force, -c)[0])
        if not self.filter.admits(point, weight):  # the closure or the parameters have been changed
            self.filter.pairs = []
        found = self.filter.search(program, point, direction, weight, noise)
        if found is None:
            return None
        end, length = found
        still = np.abs(step).max() <= noise**_ROUNDING_POWER * length_scale(point.evaluation.point)
        if still:  # rounding keeps the error from showing that this weight's problem is solved
            self.barrier_weight, self.filter.pairs = weight / _STALLED_FALL, []
        self.stalls = self.stalls + 1 if length < _SHORT_STEP or still else 0
        growth = central - bound_duals - stiffness * np.stack([step, -step])
        bound_duals = (
            bound_duals + to_boundary(bound_duals, growth, max(LEAST_FRACTION, 1 - weight)) * growth
        )
        self.duals = as_tensor(duals + length * change, self.scales)
        self.bound_duals = as_tensor(bound_duals, self.scales)
        return end

    def _convex_system(
        self, hessian: sparse.csr_array, diagonal: Array, jacobian: sparse.csr_array
    ) -> NewtonSystem:
        shift = 0.0
        while shift < _LARGEST_SHIFT:
            system = NewtonSystem(hessian, diagonal + shift, jacobian)
            if system.is_convex():
                self.shift = shift or self.shift
                return system
            first, growth = (
                (max(self.shift / _SHIFT_FALL, _LEAST_SHIFT), _SHIFT_GROWTH)
                if self.shift
                else (_FIRST_SHIFT, _FIRST_GROWTH)
            )
            shift = growth * shift or first
        raise FloatingPointError("No shift makes the Hessian convex.")

    def _restored(self, program: Program, start: Iterate) -> Iterate | None:
        weight = self.barrier_weight
        self.filter.add(start, weight)

        def done(point: Iterate) -> bool:
            return point.violation <= _RESTORED * start.violation and self.filter.admits(
                point, weight
            )

        point = restored(program, start, done)
        if point is not None:
            self.stalls += 1
            self.bound_duals = as_tensor(weight / point.gaps, self.scales)
            self._estimate_duals(
                _Conditions(point, program.gradient(point), program.jacobian(point))
            )
        return point
