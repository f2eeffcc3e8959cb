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
from torchsosp.feasible.interior_point import Solution
from torchsosp.feasible.iterate import measure
from torchsosp.feasible.primal_dual import System
from torchsosp.feasible.parts import Part, pullback
from torchsosp.feasible.program import Program

_ORDERS = 2  # optimizers take Hessian products


def attached(
    parts: list[Part], program: Program, solution: Solution
) -> Tensor:
    """The solution's y, with a graph through the user's own `parts`."""
    point, y, _ = solution
    with torch.no_grad():
        model = program.model(point.u, point.multipliers)
        errors = measure(program, point, model)
        exact = errors._replace(primal=0 * errors.primal, dual=0 * errors.dual)
        system = System(program, point, model, exact)
    (cost, equalities, inequalities), subspace, split = parts, program.subspace, program.split
    eliminated = subspace.eliminates
    slacks, multipliers = point.slacks, point.multipliers
    scales = system.weights / pad(multipliers[:, split:], (split, 0), value=1.0)
    y, held = y.detach().requires_grad_(), None  # `held` are the eliminated rows' multipliers
    for _ in range(_ORDERS):
        before, equal = y, equalities(y)
        if eliminated:
            y = y - times(subspace.inverse, _change(equal))
        kept, unequal = equal[:, :split], inequalities(y)
        values = torch.cat([cost(y), *([] if eliminated else [kept]), unequal], 1)
        (dual,) = pullback(values, [y], pad(multipliers, (1, 0), value=1.0), create_graph=True)
        if eliminated:
            if held is None:
                held = -times(subspace.inverse.mT, dual.detach())
            else:
                (pull,) = pullback(equal, [before], held, create_graph=True)
                held = held - times(subspace.inverse.mT, _change(dual + pull))
            dual = dual + pullback(equal, [before], held, create_graph=True)[0]
        products = multipliers[:, split:] * (_change(unequal) - slacks)
        primal = products if eliminated else torch.cat([kept, products], 1)
        du, dm = system.solve(subspace.coordinates(_change(dual)), scales * _change(primal))
        y, multipliers = y + times(subspace.basis, du), multipliers + dm
    return y


def _change(value: Tensor) -> Tensor:
    """0, with the derivatives of the value."""
    return value - value.detach()
