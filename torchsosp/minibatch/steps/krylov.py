"""A step that solves its subproblem on the batch's own Hessian products."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.linalg.cubic import KrylovCubic
from torchsosp.minibatch.steps.layerwise import Layerwise
from torchsosp.minibatch.steps.step import Batch, Lagrangian, Sizes
from torchsosp.minibatch.steps.step_length import Subproblem
from torchsosp.minibatch.tuning import Tuning
from torchsosp.residuals.tuning import TUNING as SEARCH

_PRODUCTS, _RESIDUAL = 20, 0.1  # a batch's model is not worth solving more exactly


class Krylov(Layerwise):
    """The cubic subproblem by Lanczos, or the damped Newton system by capped conjugate gradients.

    Both are in Adam's norm, around the last solution times a momentum. Their regularization follows
    the ratio of the actual to the predicted decrease, as in the Gauss-Newton step. The layerwise
    step underneath keeps that norm, and sizes the projections.

    Attributes:
        weight: the cubic weight, or the damping; 0 before the first step.
        last: the last solution.
        checked: whether the closure is known to give the same batch when called again.
    """

    takes_products = True
    _saved = declare("weight last checked")

    def __init__(self, problem: Problem, subproblem: Subproblem, tuning: Tuning) -> None:
        super().__init__(problem, subproblem, [True] * len(problem.parameters.shapes), tuning)
        self.weight, self.checked = 0.0, False
        self.last: Tensor | None = None
        self._move: Tensor | None = None

    def solve(self, batch: Batch, lagrangian: Lagrangian) -> None:
        parameters, settings = self._parameters, batch.settings
        gradient = parameters.flatten(lagrangian.gradients)
        self._move = torch.zeros_like(gradient)
        scale = self._scale() * (settings.factor(batch.problem) / settings.lr) ** 0.5
        slope = scale * gradient
        if not (length := float(slope.norm())):
            return  # the engine's search for saddles deals with this
        hessian = batch.scaled.hessian(lagrangian.multipliers, stiffness=lagrangian.stiffness)
        if not self.checked:
            self.checked = _require_repeatable(batch)
        decrease = _decrease(batch, lagrangian, gradient)
        # The first regularization allows a step of one radius.
        radius = self._tuning.radius
        self.weight = self.weight or length / radius ** (2 if self._subproblem.cubic else 1)

        def product(vector: Tensor) -> Tensor:
            return scale * hessian(scale * vector)

        share = min(1.0, SEARCH.relaxation * settings.lr)
        prior = 0 * slope if self.last is None else SEARCH.momentum * self.last
        prior = (prior / scale).nan_to_num_(0.0, 0.0, 0.0)
        for _ in range(SEARCH.trials):
            direction = prior + self._solution(product, slope + product(prior))
            step = share * direction
            expected = -float(step @ (slope + product(step) / 2))
            ratio = decrease(scale * step) / expected if expected > 0 else 0.0
            if ratio > 0:
                fall = SEARCH.fall**batch.schedule.lr_ratio**2
                self.weight *= fall if ratio > SEARCH.good else SEARCH.rise
                self.last, self._move = scale * direction, scale * step
                break
            self.weight, prior = self.weight * SEARCH.retreat, prior / SEARCH.retreat
        else:  # rounding hides the decrease, and more regularization would only hide it better
            self.weight, self.last = self.weight / SEARCH.retreat ** (SEARCH.trials + 1), None
        self.weight = max(self.weight, length * parameters.epsilon)
        parameters.write(batch.evaluation.point)

    def moves(
        self,
        batch: Batch,
        gradients: Sequence[Tensor | None],
        energies: Sequence[float],
        sizes: Sizes,
    ) -> list[Tensor]:
        layerwise = super().moves(batch, gradients, energies, sizes)
        move, self._move = self._move, None
        return layerwise if move is None else self._parameters.split(move)

    def figures(self, sizes: Sizes) -> dict[str, float]:
        name = "cubic_weight" if self._subproblem.cubic else "damping"
        return {**super().figures(sizes), name: self.weight}

    def _scale(self) -> Tensor:
        """The root of Adam's preconditioner, over that of a typical entry."""
        squares = self._parameters.flatten([s["second_moment"] for s in self.directions.states])
        typical = self.directions.rms**2
        return (squares / typical + _RESIDUAL).pow_(-1 / 4) if typical else torch.ones_like(squares)

    def _solution(self, product: Matvec, slope: Tensor) -> Tensor:
        if not bool(slope.any()):
            return slope
        if self._subproblem.cubic:
            return KrylovCubic(product, slope, None, _RESIDUAL, _PRODUCTS).solve(self.weight).step
        found = capped_cg(
            product, slope, self.weight, relative_residual=_RESIDUAL, max_products=_PRODUCTS
        )
        if found.kind != "negative_curvature":
            return found.vector
        # As far along it as the damping lets the gradient go.
        sign = -math.copysign(1.0, float(found.vector @ slope))
        return found.vector * (sign * slope.norm() / found.vector.norm() / (2 * self.weight))


def _require_repeatable(batch: Batch) -> bool:
    if not batch.problem.is_repeatable(batch.evaluation):
        raise ValueError(
            "subsolver='krylov' compares trial points, but each call of the closure gives another "
            "batch. Draw the batch outside the closure, or with torch's global generator."
        )
    return True


def _decrease(batch: Batch, lagrangian: Lagrangian, gradient: Tensor) -> Callable[[Tensor], float]:
    """Of the augmented Lagrangian after a step, with any barrier taken as linear."""
    problem, at, view = batch.problem, batch.evaluation, batch.view
    movable = batch.settings.movable(problem)
    force = gradient - view.pull(problem.parameters.flatten(lagrangian.plain)) if view else None

    def after(step: Tensor) -> float:
        end = problem.trial(view.advanced(step, movable) if view else at.point + step)
        if end is None:
            return 0.0
        change = end.values - at.values
        penalty = change @ (lagrangian.multipliers + lagrangian.stiffness(change) / 2)
        return float(at.loss - end.loss - penalty - (0.0 if force is None else force @ step))

    return after
