"""A problem with a fixed closure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn


@dataclass
class Instance:
    params: list[Tensor]
    loss: Callable[[], Tensor]
    constraints: list[Any]  # constraint modules and sets
    quality: Callable[[], float]  # the figure that its paper reports; lower is better
    # Draws new collocation points, if it has any.
    redraw: Callable[[], None] = field(default=lambda: None, kw_only=True)


class Sampler:
    """Seeded random numbers in float64."""

    def __init__(self, seed: int) -> None:
        self._generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self._generator)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self._generator)


def filled(value: float, *shape: int) -> Tensor:
    return torch.full(shape, value, dtype=torch.float64, requires_grad=True)


def mlp(seed: int, activation: type[nn.Module], *widths: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        for inputs, outputs in zip(widths, widths[1:], strict=False):
            layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])
