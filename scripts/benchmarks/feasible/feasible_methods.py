"""Ways from a network's output to an answer: ours, a penalty, DC3, and the convex layers."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torchsosp as sosp
from feasible.feasible_tasks import Quadratic, Task, network

Projection = Callable[[Tensor, Tensor], Tensor]


def ours(task: Task) -> sosp.Feasible:
    return sosp.Feasible(task.equalities, task.inequalities)


def qpth(task: Quadratic) -> Projection:
    """A tolerance of 1e-6 is faster than its default, and still feasible to rounding here."""
    from qpth.qp import QPFunction

    solve = QPFunction(eps=1e-6, verbose=-1, check_Q_spd=False)
    identity = torch.eye(task.size, dtype=torch.float64)
    return lambda z, x: solve(identity, -z, task.G, task.h, task.A, x)


def cvxpylayers(task: Quadratic) -> Projection:
    """Moreau's active-set method, which is far faster here than its interior points and diffcp."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    y, z, x = cp.Variable(task.size), cp.Parameter(task.size), cp.Parameter(len(task.A))
    rows = [task.A.numpy() @ y == x, task.G.numpy() @ y <= task.h.numpy()]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y) / 2 - z @ y), rows)
    layer = CvxpyLayer(problem, [z, x], [y], solver_args={"solver": "active_set"})
    return lambda z, x: layer(z, x)[0]


class Projected(nn.Module):
    def __init__(self, projection: Callable[..., Projection], task: Task) -> None:
        super().__init__()
        self.task, self.net, self.layer = task, network(task, task.size), projection(task)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(self.net(x), x)

    def loss(self, x: Tensor) -> Tensor:
        return self.task.cost(self(x), x).mean()


class Penalized(nn.Module):
    """The network's output is the answer, and the loss has the squared violations."""

    def __init__(self, task: Task, weight: float, outputs: int | None = None) -> None:
        super().__init__()
        self.task, self.weight, self.net = task, weight, network(task, outputs or task.size)

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def loss(self, x: Tensor) -> Tensor:
        task, y = self.task, self(x)
        rows = torch.cat([task.equalities(y, x), task.inequalities(y, x).relu()], 1)
        return (task.cost(y, x) + self.weight * rows.square().sum(1)).mean()


class DC3(Penalized):
    """Completes the equalities, and corrects the inequalities by heavy-ball steps along them.

    Training unrolls ten steps, with a momentum of 0.5, as in the paper. Testing takes up to 200.
    """

    def __init__(self, task: Task, weight: float, rate: float) -> None:
        super().__init__(task, weight, task.free)
        self.rate = rate

    @torch.enable_grad()
    def forward(self, x: Tensor) -> Tensor:
        free, move = self.net(x), 0.0
        for _ in range(10 if self.training else 200):
            excess = self.task.inequalities(self.task.completed(free, x), x).relu()
            if not excess.any():
                break
            (slope,) = torch.autograd.grad(excess.square().sum(), free, create_graph=self.training)
            move = 0.5 * move - self.rate * slope
            free = free + move
        return self.task.completed(free, x)
