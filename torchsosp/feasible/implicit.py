"""Derivatives of a solution by the implicit function theorem.

Newton's step from a solution is 0, but it depends on every tensor in the optimality conditions just
as the solution does. So autograd records that step, with a constant matrix, and none of the search.
Each further step makes one more order of derivatives exact.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsosp.feasible.batched import times
from torchsosp.feasible.equations import System
from torchsosp.feasible.interior_point import Solution
from torchsosp.feasible.iterate import Iterate, measure
from torchsosp.feasible.linearity import Subspace
from torchsosp.feasible.parts import Part, pullback
from torchsosp.feasible.program import Program

_ORDERS = 2  # optimizers take Hessian products


def attached(parts: list[Part], program: Program, solution: Solution) -> Tensor:
    """The solution's y, with a graph through the user's own `parts`."""
    (cost, equalities, inequalities), subspace, split = parts, program.subspace, program.split
    system = _system(program, solution.point)
    scales = system.weights / pad(system.multipliers, (split, 0), value=1.0)
    y, multipliers = solution.y.detach().requires_grad_(), solution.point.multipliers
    eliminated = _Eliminated(equalities, subspace)
    for _ in range(_ORDERS):
        y = eliminated.met(y)
        equal, unequal = equalities(y) if split else y[:, :0], inequalities(y)
        values = torch.cat([cost(y), equal, unequal], 1)
        (dual,) = pullback(values, [y], pad(multipliers, (1, 0), value=1.0), create_graph=True)
        products = multipliers[:, split:] * (_change(unequal) - system.slacks)
        du, dm = system.solve(
            subspace.coordinates(_change(eliminated.balanced(dual))),
            scales * _change(torch.cat([equal, products], 1)),
        )
        y, multipliers = y + times(subspace.basis, du), multipliers + dm
    return y


@torch.no_grad()
def _system(program: Program, point: Iterate) -> System:
    """Newton's equations without the damping that a residual brings."""
    model = program.model(point.u, point.multipliers)
    errors = measure(program, point, model)
    exact = errors._replace(primal=0 * errors.primal, dual=0 * errors.dual)
    return System(program, point, model, exact)


class _Eliminated:
    """The part of Newton's step that leaves the subspace, as its equalities may move and turn."""

    def __init__(self, equalities: Part, subspace: Subspace) -> None:
        self._equalities, self._inverse = equalities, subspace.inverse
        self._multipliers: Tensor | None = None

    def met(self, y: Tensor) -> Tensor:
        if not self._inverse.numel():
            return y
        self._y, self._values = y, self._equalities(y)
        return y - times(self._inverse, _change(self._values))

    def balanced(self, dual: Tensor) -> Tensor:
        """Adds the equalities' pull, with the multipliers that cancel `dual` across them."""
        if not self._inverse.numel():
            return dual
        if self._multipliers is None:
            multipliers = -times(self._inverse.mT, dual.detach())
        else:
            change = _change(dual + self._pull(self._multipliers))
            multipliers = self._multipliers - times(self._inverse.mT, change)
        self._multipliers = multipliers
        return dual + self._pull(multipliers)

    def _pull(self, multipliers: Tensor) -> Tensor:
        return pullback(self._values, [self._y], multipliers, create_graph=True)[0]


def _change(value: Tensor) -> Tensor:
    """0, with the derivatives of the value."""
    return value - value.detach()
