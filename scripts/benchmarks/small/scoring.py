"""The score of a trained network: its loss on all the data once it meets its constraints."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from problems.minibatch import Task

FEASIBLE = 1e-5


class Score(NamedTuple):
    loss: float  # after the projection; infinite if that failed
    violation: float  # before it


def score(task: Task) -> Score:
    """Project by damped Gauss-Newton steps. This shares no code with any method it judges."""
    params = list(task.model.parameters())
    before, lower = math.nan, _lower_bounds(task)
    vector_to_parameters(parameters_to_vector(params).detach().maximum(lower), params)
    for attempt in range(60):
        loss, values, _ = task.measure(slice(None))
        excess = _excess(task, values)
        violation = float(excess.abs().max())
        before = violation if attempt == 0 else before
        if violation <= FEASIBLE:
            return Score(loss.item(), before)
        if not math.isfinite(violation):
            break
        start = parameters_to_vector(params).detach()
        move = _least_move(task, values, lower - start)
        for halving in range(12):
            vector_to_parameters((start + move / 2**halving).maximum(lower), params)
            with torch.no_grad():
                if _excess(task, task.measure(slice(None)).values).norm() < excess.norm():
                    break
    return Score(math.inf, before)


@torch.no_grad()
def observe(task: Task) -> dict[str, float]:
    """The loss and the violation on all the data, with the weights left where they are."""
    loss, values, _ = task.measure(slice(None))
    return {"loss": loss.item(), "violation": _excess(task, values).abs().max().item()}


def _excess(task: Task, values: Tensor) -> Tensor:
    return values.detach() if task.equality else values.detach().clamp_min(0)


def _lower_bounds(task: Task) -> Tensor:
    bounded = {id(param) for param in task.non_negative}
    return parameters_to_vector(
        torch.full_like(param, 0 if id(param) in bounded else -math.inf)
        for param in task.model.parameters()
    )


def _least_move(task: Task, values: Tensor, lowest: Tensor) -> Tensor:
    """A short move onto the linearized constraints. Entries that would pass `lowest` stop there."""
    params = list(task.model.parameters())
    rows = [
        torch.autograd.grad(value, params, retain_graph=True, materialize_grads=True)
        for value in values
    ]
    jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows])
    stopped = torch.zeros_like(lowest, dtype=torch.bool)
    while True:
        fixed = torch.where(stopped, lowest, 0)
        move = fixed + _shortest(task, jacobian * ~stopped, values.detach() + jacobian @ fixed)
        if not (move < lowest).any():
            return move
        stopped |= move < lowest


def _shortest(task: Task, jacobian: Tensor, values: Tensor) -> Tensor:
    """The shortest move that meets values + jacobian @ move, by its dual."""
    gram, target = (jacobian @ jacobian.T).double(), values.double()
    gram += 1e-9 * gram.diagonal().mean() * torch.eye(len(gram))
    if task.equality:
        # A diverged network's Gram matrix can be singular: that is a failed score, not a crash.
        dual = torch.linalg.solve_ex(gram, target).result
    else:
        dual = torch.zeros_like(target)
        for _ in range(50):
            for i, row in enumerate(gram):
                dual[i] = (dual[i] + (target[i] - row @ dual) / row[i]).clamp_min(0)
    return -dual.to(jacobian.dtype) @ jacobian
