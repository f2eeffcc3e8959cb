"""The lowest curvature of the Lagrangian along the active constraints."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.certificate.linearization import Linearization
from torchsosp.certificate.report import Status
from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm
from torchsosp.linalg.lanczos import lowest_eigenpair
from torchsosp.linalg.symmetric import eigh

DENSE_PARAMETERS = 300
_FAILURE_PROBABILITY = 1e-6
_STORED_VECTORS = 32
# A standard normal vector has a part this short in a subspace with a probability this small.
_NEGLIGIBLE = 1e-9


class Curvature(NamedTuple):
    status: Status
    value: float
    direction: Tensor | None = None
    failure_probability: float = 1.0


class CurvatureTest:
    """Tests the Hessian of the Lagrangian against `-sqrt(tol)`, on null spaces of constraints.

    It works in the norm of `linear`. `boundary` is the curvature that the sets add, and
    `stiffness` is the D of the term JᵀDJ that the matrix constraints add.
    """

    def __init__(
        self,
        linear: Linearization,
        multipliers: Tensor,
        tol: float,
        max_products: int,
        boundary: Matvec | None = None,
        stiffness: Matvec | None = None,
    ) -> None:
        self._linear, self._tol, self._max_products = linear, tol, max_products
        self._limit = math.sqrt(tol)
        self._dense: Tensor | None = None
        evaluation, metric = linear.evaluation, linear.norm

        def whitened(product: Matvec, step: Tensor) -> Tensor:
            move = metric.push(step)
            return metric.pull(product(move) + boundary(move) if boundary else product(move))

        if linear.dense and len(evaluation.point) <= DENSE_PARAMETERS:
            hessian = evaluation.dense_hessian(multipliers)
            if stiffness is not None:
                hessian = hessian + stiffness(evaluation.jacobian().T) @ evaluation.jacobian()
            identity = torch.eye(len(hessian)).to(hessian)
            self._dense = whitened(lambda move: move @ hessian, identity).to(linear.values)
        else:
            self._hessian = partial(whitened, evaluation.hessian(multipliers, stiffness=stiffness))

    def run(self, active: Tensor, loaded: Tensor, gradient: Tensor) -> Curvature:
        """The weak condition on the `active` constraints, of which the `loaded` bear a force.

        Where both signs of a direction are feasible, it points down the Lagrangian's `gradient`.
        """
        found = self._lowest(active, loaded, self._linear.norm.pull(gradient))
        if found.direction is None:
            return found
        move = self._linear.norm.push(found.direction)
        return found._replace(direction=move / norm(move))

    def _lowest(self, active: Tensor, loaded: Tensor, gradient: Tensor) -> Curvature:
        weak = self._on_null_space(active, gradient)
        if weak.status != "second_order" or torch.equal(active, loaded):
            return weak
        # Leaving an inequality that bears no force is free to first order. The complete test of
        # such directions is NP-hard, but if the lowest one is feasible, this is a saddle.
        wider = self._on_null_space(loaded, gradient)
        if wider.direction is None:
            return weak
        changes = self._linear.jacobian.apply(wider.direction.to(self._linear.values))
        for sign in (1, -1):
            excess = self._linear.layout.excess(sign * changes * (active & ~loaded))
            if float(excess.abs().max()) <= self._tol:
                return wider._replace(direction=sign * wider.direction)
        return weak

    def _on_null_space(self, rows: Tensor, gradient: Tensor) -> Curvature:
        onto_null_space = self._linear.jacobian.null_projector(rows)

        def project(step: Tensor) -> Tensor:
            return onto_null_space(self._linear.norm.restricted(step))

        if self._dense is not None:
            found = self._by_decomposition(self._dense, project)
        else:
            found = self._by_lanczos(project)
        if found.direction is not None and float(found.direction @ gradient) > 0:
            return found._replace(direction=-found.direction)
        return found

    def _by_decomposition(self, hessian: Tensor, project: Matvec) -> Curvature:
        identity = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device)
        kept, vectors = eigh(project(identity))
        basis = vectors[:, kept > 0.5]
        if not basis.shape[1]:
            return Curvature("second_order", math.inf, None, 0.0)
        values, vectors = eigh(basis.T @ hessian @ basis)
        # The entries' own rounding, and that of the decomposition.
        rounding = self._linear.epsilon * float((basis.T.abs() @ hessian.abs() @ basis.abs()).max())
        rounding += torch.finfo(values.dtype).eps * float(values.abs().max())
        direction = (basis @ vectors[:, 0]).to(self._linear.evaluation.point)
        return self._decide(float(values[0]), rounding, direction, 0.0)

    def _by_lanczos(self, project: Matvec) -> Curvature:
        start = self._tangent(project)
        if self._linear.jacobian.exhausted:
            return Curvature("inconclusive", math.nan)
        if start is None:
            return Curvature("second_order", math.inf, None, _NEGLIGIBLE)
        operator = _Restricted(self._hessian, project, start / norm(start))
        try:
            pair = lowest_eigenpair(
                lambda vector: self._within_budget(operator(vector)),
                start,
                self._limit,
                _FAILURE_PROBABILITY,
                self._max_products,
                _STORED_VECTORS,
                threshold=self._limit,
            )
            rounding = (self._linear.epsilon + self._defect(project)) * operator.size
            if pair.value > -self._limit:
                risk = pair.failure_probability if pair.certified else 1.0
                return self._decide(pair.value, rounding, None, risk)
            direction = self._within_budget(project(pair.vector))
        except _BudgetSpent:
            return Curvature("inconclusive", math.nan)
        direction = direction / (norm(direction) or 1.0)
        return self._decide(float(direction @ self._hessian(direction)), rounding, direction, 1.0)

    def _tangent(self, project: Matvec) -> Tensor | None:
        """A standard normal vector in the null space, or None if that is empty."""
        vector = self._linear.random()
        length = norm(vector)
        while length > _NEGLIGIBLE:
            # Projecting again shrinks what is only rounding error, and keeps what is not.
            vector = project(vector)
            previous, length = length, norm(vector)
            if length > 0.9 * previous:
                return vector
        return None

    def _defect(self, project: Matvec) -> float:
        """The relative error of a projection, from how far it is from being linear."""
        first, second = self._linear.random(), self._linear.random()
        error = project(first + second) - project(first) - project(second)
        return norm(self._within_budget(error)) / (norm(first) + norm(second))

    def _within_budget(self, vector: Tensor) -> Tensor:
        if self._linear.jacobian.exhausted:
            raise _BudgetSpent
        return vector

    def _decide(
        self, value: float, rounding: float, direction: Tensor | None, risk: float
    ) -> Curvature:
        if value + rounding < -self._limit:
            return Curvature("saddle", value, direction)
        if value - rounding >= -self._limit and risk < 1:
            return Curvature("second_order", value, None, risk)
        return Curvature("inconclusive", value)


class _BudgetSpent(Exception):
    """A projection was cut short, so nothing may be concluded from it."""


class _Restricted:
    """P H P + offset (I - P), for the projection P.

    Rounding lets Lanczos drift out of the null space, where P H P alone would show a false
    eigenvalue of 0. The offset is a curvature inside, so it is never below the lowest.
    """

    def __init__(self, hessian: Matvec, project: Matvec, tangent: Tensor) -> None:
        self._hessian, self._project = hessian, project
        product = hessian(tangent)
        self._offset = max(0.0, float(tangent @ product))
        self.size = norm(product)  # the longest product of a unit vector so far

    def __call__(self, vector: Tensor) -> Tensor:
        tangent = self._project(vector)
        product = self._hessian(tangent)
        self.size = max(self.size, norm(product))
        return torch.add(self._project(product), vector - tangent, alpha=self._offset)
