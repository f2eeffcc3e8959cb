"""The merit function near the current point."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation, Product
from torchsosp.autodiff.problem import Problem
from torchsosp.lagrangian.merit import Merit, Terms


class Trial(NamedTuple):
    evaluation: Evaluation
    terms: Terms
    decrease: float


class LocalModel:
    """Derivatives of the merit function in the coordinates u of x + Mu, and trials of steps u.

    Args:
        movable: 0 for the entries that must not move.
        earlier: a model at the same point from before an update of the multipliers. Its estimate
            is the better one for the Lagrangian's Hessian, as in a primal-dual method.
    """

    def __init__(
        self,
        problem: Problem,
        evaluation: Evaluation,
        merit: Merit,
        movable: Tensor | None = None,
        earlier: LocalModel | None = None,
    ) -> None:
        self.problem, self.evaluation, self.merit = problem, evaluation, merit
        self._movable, self._earlier = movable, earlier
        self.terms = merit.terms(evaluation.values)
        self.value = self._value(evaluation, self.terms)
        self.plain_gradient = self._gradient(evaluation, self.terms)
        self.gradient = self.pull(self.plain_gradient)

    def push(self, step: Tensor) -> Tensor:
        """Mu, on the last dimension."""
        return step if self._movable is None else step * self._movable

    def pull(self, gradient: Tensor) -> Tensor:
        """Mᵀg, on the last dimension."""
        return self.push(gradient)

    def product(self, step: Tensor) -> Tensor:
        return self.pull(self._hessian(self.push(step)))

    def dense_hessian(self) -> Tensor:
        columns = self.pull(self.evaluation.jacobian()).T
        return self.pull(self.pull(self._lagrangian_hessian).T) + (
            self.terms.stiffness(columns) @ columns.T
        )

    @cached_property
    def noise(self) -> float:
        """A change in the merit function that rounding alone can cause."""
        size = abs(float(self.evaluation.loss)) + abs(self.terms.value)
        return 10 * self.problem.parameters.epsilon * size

    def is_negligible(self, step: Tensor) -> bool:
        point = self.evaluation.point
        return torch.equal(self.problem.parameters.rounded(point + self.push(step)), point)

    def attempt(self, step: Tensor, predicted: float = math.inf) -> Trial | None:
        """None where the closure or its gradient is undefined."""
        evaluation = self.problem.trial(self.evaluation.point + self.push(step))
        if evaluation is None:
            return None
        terms = self.merit.terms(evaluation.values)
        decrease = self.value - self._value(evaluation, terms)
        if not math.isfinite(decrease):
            return None
        # Cancellation inside the closure can make the noise far larger than the value suggests.
        blur = self.noise / self.problem.parameters.epsilon**0.33
        if max(predicted, abs(decrease)) <= blur:
            gradient = self.gradient_at(Trial(evaluation, terms, decrease))
            if gradient is None:
                return None
            move = evaluation.point - self.evaluation.point
            decrease = -float((self.plain_gradient + gradient) @ move) / 2
        return Trial(evaluation, terms, decrease)

    def gradient_at(self, trial: Trial) -> Tensor | None:
        try:
            return self._gradient(trial.evaluation, trial.terms)
        except FloatingPointError:
            return None

    def bend(self, trial: Trial) -> tuple[float, Tensor]:
        """The penalty on the constraints' departure from their tangents, and its gradient."""
        start = self.evaluation
        linear = start.values + start.jvp(trial.evaluation.point - start.point)
        error = trial.evaluation.values - linear
        force = self.terms.stiffness(error)
        return float(force @ error) / 2, self.pull(start.vjp(force))

    def _value(self, evaluation: Evaluation, terms: Terms) -> float:
        return float(evaluation.loss) + terms.value

    def _gradient(self, evaluation: Evaluation, terms: Terms) -> Tensor:
        return evaluation.gradient(terms.multipliers)

    @cached_property
    def _hessian(self) -> Product:
        multipliers = (self._earlier or self).terms.multipliers
        return self.evaluation.hessian(multipliers, stiffness=self.terms.stiffness)

    @cached_property
    def _lagrangian_hessian(self) -> Tensor:
        if self._earlier is not None:
            return self._earlier._lagrangian_hessian
        return self.evaluation.dense_hessian(self.terms.multipliers)
