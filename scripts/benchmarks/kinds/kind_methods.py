"""Runs of one kind of job: by torchsosp, by Adam with dual ascent, and that peer's search."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

import torchsosp as sosp
from budget import cosine
from kinds.kind_tasks import Ascent, Kind

Figures = dict[str, float]


def adam(task: Kind) -> torch.optim.Adam:
    return torch.optim.Adam(task.trainable(), task.lr, betas=(0.9, 0.99), fused=True)


def train(
    task: Kind,
    optimizer: torch.optim.Optimizer,
    lagrangian: Callable[[Tensor, Tensor], Tensor],
    scheduled: bool,
) -> Figures:
    (group,) = optimizer.param_groups
    peak = group["lr"]
    for step in range(task.steps):
        group["lr"] = peak * cosine(step / task.steps) if scheduled else peak
        lagrangian(*task.measure(task.draw())).backward()
        optimizer.step()
        optimizer.zero_grad()
    return task.evaluate()


def with_ours(name: str, task: Kind, scheduled: bool = True) -> Figures:
    bound = sosp.Inequality(name="bound")
    first = adam(task) if name == "Constrained" else task.trainable()
    optimizer = getattr(sosp, name)(first, [bound])

    def lagrangian(loss: Tensor, values: Tensor) -> Tensor:
        bound(values)
        return optimizer.constrain(loss)

    return train(task, optimizer, lagrangian, scheduled)


def with_peer(task: Kind, setting: Ascent, scheduled: bool = True) -> Figures:
    """It also reports the root mean square of the batches' values."""
    multipliers, squares = torch.tensor(float(setting.start)), []

    def lagrangian(loss: Tensor, values: Tensor) -> Tensor:
        nonlocal multipliers
        with torch.no_grad():
            squares.append(values.square().mean())
            multipliers = torch.relu(multipliers + setting.lr * values)
            applied = torch.relu(multipliers + setting.penalty * values)
        return loss + applied @ values

    figures = train(task, adam(task), lagrangian, scheduled)
    return {**figures, "spread": torch.stack(squares).mean().sqrt().item()}


def search(kind: type[Kind]) -> tuple[float, Ascent]:
    """The fixed weight that meets the bound, and the best of 13 settings, all on seed 0.

    Seven are a bisection for that weight. Six are dual ascent, with rates scaled by it.
    """
    runs, low, high = {}, 1e-3, 1e2
    for _ in range(7):
        weight = math.sqrt(low * high)
        last = runs[Ascent(weight)] = with_peer(kind(0), Ascent(weight))
        low, high = (weight, high) if last["violation"] > 0 else (low, weight)
    for lr in (0.01 * weight / last["spread"], 0.05 * weight / last["spread"]):
        for setting in (Ascent(0, lr), Ascent(0, lr, 30 * lr), Ascent(weight, lr)):
            runs[setting] = with_peer(kind(0), setting)
    return weight, min(runs, key=lambda setting: runs[setting]["score"])
