"""The merit function near the current point."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.barrier_loop import NO_BARRIER, BarrierTerm
from torchsosp.fullbatch.constraint_norm import constraint_preconditioner
from torchsosp.fullbatch.merit import Merit, Terms
from torchsosp.fullbatch.tuning import TUNING
from torchsosp.linalg import Matvec

_NOISY_POWER = 0.33  # a decrease below noise / ε^this is taken from gradients, not from values
_UNCUT = 0.999  # a move that keeps this share has been changed only by rounding


class Trial(NamedTuple):
    evaluation: Evaluation
    terms: Terms
    decrease: float
    predicted: float  # lower than asked for if the sets cut the step short
    intended: Tensor  # the move before any such cut


class LocalModel:
    """Derivatives of the merit function in the coordinates u of x + Mu, and trials of steps u.

    The merit function is the loss, plus `merit` of the constraint values, plus `barrier`.

    Args:
        movable: 0 for the entries that must not move, and otherwise their unit.
        earlier: a model at the same point from before an update of the multipliers or the barrier
            weight. Its estimates are the better ones for the Hessian, as in a primal-dual method.
        known: the merit's terms and gradient, if a trial has computed them.
    """

    def __init__(
        self,
        problem: Problem,
        evaluation: Evaluation,
        merit: Merit,
        movable: Tensor | None = None,
        barrier: BarrierTerm = NO_BARRIER,
        earlier: LocalModel | None = None,
        known: tuple[Terms, Tensor | None] | None = None,
    ) -> None:
        self.problem, self.evaluation, self.merit = problem, evaluation, merit
        self._movable, self._earlier, self.barrier = movable, earlier, barrier
        self.terms, gradient = known or (merit.terms(evaluation.values), None)
        self._tried: tuple[Evaluation, Tensor] | None = None
        self.value = self._value(evaluation, self.terms)
        self._curved = (earlier or self).barrier
        self._geometry = problem.region.geometry(evaluation.point, self._curved.bound_curvature)
        self._norm = self._curved.norm(self._geometry)
        self._inner: Matvec | None = None
        self.plain_gradient = (
            self._gradient(evaluation, self.terms) if gradient is None else gradient
        )
        self.gradient = self.pull(self.plain_gradient)

    def push(self, step: Tensor) -> Tensor:
        """Mu, on the last dimension."""
        return self._masked(self._norm.push(self._inner(step) if self._inner else step))

    def pull(self, gradient: Tensor) -> Tensor:
        """Mᵀg, on the last dimension."""
        pulled = self._norm.pull(self._masked(gradient))
        return self._inner(pulled) if self._inner else pulled

    def precondition(self) -> None:
        """Add the constraints' curvature to the norm. `push` and `pull` then take no batches."""
        evaluation, norm = self.evaluation, self._norm
        if len(evaluation.values):
            self._inner = constraint_preconditioner(
                self.problem.layout,
                lambda step: evaluation.jvp(self._masked(norm.push(step))),
                lambda forces: norm.pull(self._masked(evaluation.vjp(forces))),
                lambda change: self.terms.stiffness(change) / self.barrier.curvature,
                self.problem.random(len(evaluation.values)),
            )
            self.gradient = self.pull(self.plain_gradient)

    def destination(self, step: Tensor) -> Tensor:
        """Where the step leads, for a method that takes it untried."""
        start = self.evaluation.point
        return self.problem.region.advanced(start, self._norm.mended(start, self.push(step)))

    def take_curvature_from(self, batch: Evaluation) -> None:
        self._hessian = batch.hessian(self.terms.multipliers, stiffness=self.terms.stiffness)

    def product(self, step: Tensor) -> Tensor:
        return self.pull(self.plain_product(self.push(step)))

    def plain_product(self, move: Tensor) -> Tensor:
        return self._with_barrier(self._hessian(move), move)

    def dense_hessian(self) -> Tensor:
        columns = self.pull(self.evaluation.jacobian()).T
        hessian = self.pull(self._lagrangian_hessian).T
        if self.problem.region:
            hessian = self._with_barrier(hessian, self.push(torch.eye(len(hessian)).to(hessian)))
        return self.pull(hessian) + self.terms.stiffness(columns) @ columns.T

    @cached_property
    def noise(self) -> float:
        """A change in the merit function that rounding alone can cause."""
        size = abs(float(self.evaluation.loss)) + abs(self.terms.value)
        return TUNING.roundings * self.problem.parameters.epsilon * size

    def value_at(self, evaluation: Evaluation) -> float:
        return self._value(evaluation, self.merit.terms(evaluation.values))

    def is_negligible(self, step: Tensor) -> bool:
        point = self.evaluation.point
        return torch.equal(self.problem.parameters.rounded(point + self.push(step)), point)

    def attempt(self, step: Tensor, predicted: float, by_hessian: bool = True) -> Trial | None:
        """None where the closure or its gradient is undefined."""
        start, move = self.evaluation.point, self.push(step)
        point = start + move
        if self.problem.region or self.problem.strictly_feasible:
            point, predicted = self._kept_inside(move, predicted, by_hessian)
        evaluation = self.problem.trial(point) if predicted > 0 else None
        if evaluation is None:
            return None
        terms = self.merit.terms(evaluation.values)
        decrease = self.value - self._value(evaluation, terms)
        if not math.isfinite(decrease):
            return None
        trial = Trial(evaluation, terms, decrease, predicted, move)
        # Cancellation inside the closure can make the noise far larger than the value suggests.
        if (
            max(predicted, abs(decrease))
            > self.noise / self.problem.parameters.epsilon**_NOISY_POWER
        ):
            return trial
        gradient = self.gradient_at(trial)
        if gradient is None:
            return None
        trapezoid = float((self.plain_gradient + gradient) @ (start - evaluation.point)) / 2
        return trial._replace(decrease=trapezoid)

    def gradient_at(self, trial: Trial) -> Tensor | None:
        if self._tried is None or self._tried[0] is not trial.evaluation:
            try:
                self._tried = trial.evaluation, self._gradient(trial.evaluation, trial.terms)
            except FloatingPointError:
                return None
        return self._tried[1]

    def at(self, trial: Trial) -> LocalModel:
        """The same merit function around the trial's point."""
        known = trial.terms, self.gradient_at(trial)
        barrier = self.barrier._replace(bound_curvature=None)  # those duals belong to this point
        return LocalModel(
            self.problem, trial.evaluation, self.merit, self._movable, barrier, None, known
        )

    def kinks(self, trial: Trial) -> float:
        """What the model misses because the step changes which inequalities are active."""
        start, terms = self.evaluation, self.terms
        change = start.jvp(trial.evaluation.point - start.point)
        modelled = float(change @ (terms.multipliers + terms.stiffness(change) / 2))
        return self.merit.terms(start.values + change).value - terms.value - modelled

    def bend(self, trial: Trial) -> tuple[float, Tensor]:
        """The penalty on the constraints' departure from their tangents, and its gradient."""
        start = self.evaluation
        linear = start.values + start.jvp(trial.evaluation.point - start.point)
        error = trial.evaluation.values - linear
        force = self.terms.stiffness(error)
        return float(force @ error) / 2, self.pull(start.vjp(force))

    def _kept_inside(
        self, move: Tensor, predicted: float, by_hessian: bool
    ) -> tuple[Tensor, float]:
        """Cut a move that would leave the sets: in the blocks at fault, or as a whole."""
        region, start = self.problem.region, self.evaluation.point
        move = self._norm.mended(start, move)
        # The published methods, which use the plain local norm, bound their own steps.
        adaptive = self._curved.curvature > 0
        bent = region.bent(start, move) if adaptive else move
        room = self.merit.room(self.evaluation, move) if adaptive else 1.0
        cut = region.shortened(start, room * bent)
        share = float(torch.where(bent != 0, cut / bent, 1).min())
        if share < _UNCUT:
            as_whole = self._predicted(share * move, by_hessian)
            by_block = self._predicted(cut, by_hessian) if share < _UNCUT * room else -math.inf
            cut = cut if by_block > as_whole else share * bent
            predicted = min(predicted, max(by_block, as_whole))
        return region.landed(start, cut), predicted

    def _predicted(self, move: Tensor, by_hessian: bool) -> float:
        slope = (
            self.plain_gradient + self.plain_product(move) / 2
            if by_hessian
            else self.plain_gradient / 2
        )
        return -float(move @ slope)

    def _masked(self, vector: Tensor) -> Tensor:
        return vector if self._movable is None else vector * self._movable

    def _with_barrier(self, product: Tensor, move: Tensor) -> Tensor:
        if not self.problem.region or not self._curved.in_hessian:
            return product
        return product + self._curved.weight * self._geometry.times(move)

    def _value(self, evaluation: Evaluation, terms: Terms) -> float:
        barrier = self.barrier.weight * self.problem.region.value(evaluation.point)
        return float(evaluation.loss) + terms.value + barrier

    def _gradient(self, evaluation: Evaluation, terms: Terms) -> Tensor:
        gradient, region = evaluation.gradient(terms.multipliers), self.problem.region
        if not region:
            return gradient
        return gradient + self.barrier.weight * region.gradient(evaluation.point)

    @property
    def _duals(self) -> Tensor:
        return self.terms.multipliers if self.terms.duals is None else self.terms.duals

    @cached_property
    def _hessian(self) -> Product:
        return self.evaluation.hessian(
            (self._earlier or self)._duals, stiffness=self.terms.stiffness
        )

    @cached_property
    def _lagrangian_hessian(self) -> Tensor:
        if self._earlier is not None:
            return self._earlier._lagrangian_hessian
        return self.evaluation.dense_hessian(self._duals)
