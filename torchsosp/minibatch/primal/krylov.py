"""A step that solves its subproblem on the batch's own Hessian products."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.linalg.cubic import KrylovCubic
from torchsosp.minibatch.directions.direction import Direction
from torchsosp.minibatch.primal.layerwise import Layerwise
from torchsosp.minibatch.primal.set_scaling import ScaledEvaluation
from torchsosp.minibatch.primal.sizing import Sizes
from torchsosp.minibatch.primal.step import Batch, Gradient, Need
from torchsosp.minibatch.primal.step_length import Subproblem
from torchsosp.minibatch.tuning import Tuning
from torchsosp.residuals.tuning import TUNING as SEARCH

_PRODUCTS, _RESIDUAL = 20, 0.1  # a batch's model is not worth solving more exactly
_NOISE = 0.01  # of the gradient: well below that residual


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

    _saved = declare("weight last checked")
    _looping = False

    def __init__(
        self, problem: Problem, norm: str | type[Direction], subproblem: Subproblem, tuning: Tuning
    ) -> None:
        super().__init__(problem, norm, subproblem, tuning)
        self.weight, self.checked = 0.0, False
        self.last: Tensor | None = None

    def need(self, step: int) -> Need:
        return super().need(step) if self._looping else Need.PRODUCTS

    def start(self, batch: Batch) -> Batch:
        self._looping = batch.looping
        return super().start(batch)

    def _solve(
        self, batch: Batch, view: ScaledEvaluation | None, plain: Gradient, scaled: Gradient
    ) -> Tensor | None:
        if plain.applied is None:
            return None
        parameters, settings, clock = self._parameters, batch.settings, batch.clock
        gradient, stiffness = parameters.flatten(scaled.pieces), batch.stiffness(plain.applied)
        move = torch.zeros_like(gradient)
        scale = self._scale() * (settings.factor(batch.problem) / clock.lr) ** 0.5
        slope = scale * gradient
        if not (length := float(slope.norm())):
            return move  # the search for saddles deals with this
        hessian = (view or batch.evaluation).hessian(plain.applied, stiffness=stiffness)
        if not self.checked:
            self.checked = _require_repeatable(batch)
        decrease = _decrease(batch, view, plain, gradient, stiffness)
        # The first regularization allows a step of one radius.
        radius = self._tuning.radius
        self.weight = self.weight or length / radius ** (2 if self._subproblem.cubic else 1)

        def product(vector: Tensor) -> Tensor:
            return scale * hessian(scale * vector)

        # The gradient's own Krylov space misses a saddle's way out if it is orthogonal to that.
        # A little noise brings it in. It lies in the Hessian's range, so unused entries stay.
        noise = product(batch.problem.random(len(slope)))
        noise *= _NOISE * length / (float(noise.norm()) or 1.0)
        share = min(1.0, SEARCH.relaxation * clock.lr)
        prior = 0 * slope if self.last is None else SEARCH.momentum * self.last
        prior = (prior / scale).nan_to_num_(0.0, 0.0, 0.0)
        for _ in range(SEARCH.trials):
            direction = prior + self._solution(product, slope + noise + product(prior))
            step = share * direction
            expected = -float(step @ (slope + product(step) / 2))
            ratio = decrease(scale * step) / expected if expected > 0 else 0.0
            if ratio > 0:
                fall = SEARCH.fall**clock.pace**2
                self.weight *= fall if ratio > SEARCH.good else SEARCH.rise
                self.last, move = scale * direction, scale * step
                break
            self.weight, prior = self.weight * SEARCH.retreat, prior / SEARCH.retreat
        else:  # rounding hides the decrease, and more regularization would only hide it better
            self.weight, self.last = self.weight / SEARCH.retreat ** (SEARCH.trials + 1), None
        self.weight = max(self.weight, length * parameters.epsilon)
        parameters.write(batch.evaluation.point)
        return move

    def _entrywise(self) -> list[bool]:
        return [True] * len(self._parameters.shapes)

    def _figures(self, sizes: Sizes, lengths: Tensor | None) -> dict[str, float]:
        name = "cubic_weight" if self._subproblem.cubic else "damping"
        return {**super()._figures(sizes, lengths), name: self.weight}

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


def _decrease(
    batch: Batch,
    view: ScaledEvaluation | None,
    plain: Gradient,
    gradient: Tensor,
    stiffness: Matvec,
) -> Callable[[Tensor], float]:
    """Of the augmented Lagrangian after a step, with any barrier taken as linear."""
    problem, at = batch.problem, batch.evaluation
    movable, applied = batch.settings.movable(problem), plain.applied
    assert applied is not None, "only on a closure"
    force = gradient - view.pull(problem.parameters.flatten(plain.pieces)) if view else None

    def after(step: Tensor) -> float:
        end = problem.trial(view.advanced(step, movable) if view else at.point + step)
        if end is None:
            return 0.0
        change = end.values - at.values
        penalty = change @ (applied + stiffness(change) / 2)
        return float(at.loss - end.loss - penalty - (0.0 if force is None else force @ step))

    return after
