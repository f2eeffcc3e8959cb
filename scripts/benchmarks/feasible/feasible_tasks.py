"""Programs for each input x: minimize `cost`, with `equalities` = 0 and `inequalities` ≤ 0.

Each also splits y into free entries and those that the equalities then fix, which DC3 needs.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import qr
from scipy.optimize import minimize
from torch import Tensor, nn
from torch.autograd.functional import jacobian

INPUTS, TRAINING, TEST = 10_000, 8334, 833  # the first inputs train, and the last test


class Quadratic:
    """From Donti, Rolnick and Kolter, "DC3: a learning method for optimization with hard
    constraints", with their seed."""

    size, free = 100, 50

    def __init__(self, dtype: torch.dtype = torch.float64) -> None:
        random = np.random.RandomState(17)
        curvatures, prices = random.random(100), random.random(100)
        A, x = random.normal(size=(50, 100)), random.uniform(-1, 1, (INPUTS, 50))
        G = random.normal(size=(50, 100))
        h = np.abs(G @ np.linalg.pinv(A)).sum(1)  # so the least-norm solution is always feasible
        arrays = curvatures, prices, A, G, h, x
        self.curvatures, self.prices, self.A, self.G, self.h, self.x = (
            torch.tensor(one, dtype=dtype) for one in arrays
        )
        # DC3 solves for random columns. Pivoting picks better conditioned ones.
        order = torch.tensor(qr(A, pivoting=True)[2]).long()
        self._inverse, self._rest = self.A[:, order[:50]].inverse(), self.A[:, order[50:]]
        self._places = order.argsort()

    def cost(self, y: Tensor, x: Tensor) -> Tensor:
        return y.square() @ self.curvatures / 2 + y @ self.prices

    def equalities(self, y: Tensor, x: Tensor) -> Tensor:
        return y @ self.A.T - x

    def inequalities(self, y: Tensor, x: Tensor) -> Tensor:
        return y @ self.G.T - self.h

    def completed(self, free: Tensor, x: Tensor) -> Tensor:
        return torch.cat([(x - free @ self._rest.T) @ self._inverse.T, free], 1)[:, self._places]


class Sine(Quadratic):
    """The same paper's nonconvex cost."""

    def cost(self, y: Tensor, x: Tensor) -> Tensor:
        return y.square() @ self.curvatures / 2 + y.sin() @ self.prices


class Arm:
    """Eight links of length 1 reach x with the least bending. No joint turns by more than 1 or
    enters a disc. Bending to the wrong side is a local minimum at nearly twice the cost."""

    size, free = 8, 6

    def __init__(self, dtype: torch.dtype = torch.float64) -> None:
        x = torch.rand(INPUTS, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        self.x = (x + torch.tensor([4.5, 4.0])).to(dtype)

    def cost(self, y: Tensor, x: Tensor) -> Tensor:
        return y.square().sum(1)

    def equalities(self, y: Tensor, x: Tensor) -> Tensor:
        return torch.stack([part[:, -1] for part in _joints(y)], 1) - x

    def inequalities(self, y: Tensor, x: Tensor) -> Tensor:
        across, up = _joints(y)
        return torch.cat([1.2**2 - (across - 3.5).square() - up.square(), y - 1, -1 - y], 1)

    def completed(self, free: Tensor, x: Tensor) -> Tensor:
        """The shoulder and the middle joint place two rigid halves, by the law of cosines.

        The elbow is given the side of the lower minimum.
        """
        halves = [nn.functional.pad(half, (1, 0)) for half in free.split(3, 1)]
        upper, lower = (torch.complex(*_joints(half))[:, -1] for half in halves)
        target = torch.complex(*x.unbind(1))
        cosine = (target.abs() ** 2 - upper.abs() ** 2 - lower.abs() ** 2) / (upper * lower).abs()
        turn = (cosine / 2).clamp(-1 + 1e-9, 1 - 1e-9).acos()
        elbow = turn + upper.angle() - lower.angle() - halves[0].sum(1)
        hand = upper + torch.polar(lower.abs(), upper.angle() + turn)
        shoulder = (target / hand).angle()
        return torch.cat([shoulder[:, None], free[:, :3], elbow[:, None], free[:, 3:]], 1)


def _joints(angles: Tensor) -> tuple[Tensor, Tensor]:
    headings = angles.cumsum(1)
    return headings.cos().cumsum(1), headings.sin().cumsum(1)


Task = Quadratic | Arm
TASKS = {task.__name__: task for task in (Quadratic, Sine, Arm)}


def network(task: Task, outputs: int) -> nn.Module:
    layers = nn.Linear(task.x.shape[1], 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(200, outputs)).double()


def violations(task: Task, y: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's worst equality and worst inequality."""
    return task.equalities(y, x).abs().amax(1), task.inequalities(y, x).amax(1).relu()


def solver_start(task: Task) -> Tensor:
    """Near 0, with the arm's shoulder turned towards its targets."""
    start = torch.tensor(0.2 * np.random.RandomState(0).rand(task.size))
    start[0] += 0.6
    return start


def slsqp(task: Task, x: Tensor) -> Tensor:
    """SciPy's answer for one input, with derivatives from the same torch code."""

    def wrapped(function, sign=1):
        def one(y):
            return sign * function(y[None], x[None])[0]

        return {
            "fun": lambda y: one(torch.from_numpy(y)).numpy(),
            "jac": lambda y: jacobian(one, torch.from_numpy(y), vectorize=True).numpy(),
        }

    rows = [
        {"type": "eq", **wrapped(task.equalities)},
        {"type": "ineq", **wrapped(task.inequalities, -1)},
    ]
    start, options = solver_start(task).numpy(), {"maxiter": 300, "ftol": 1e-9}
    found = minimize(
        x0=start, **wrapped(task.cost), method="SLSQP", constraints=rows, options=options
    )
    return torch.from_numpy(found.x)
