"""The input-convex network of the examples, and its data."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class InputConvex(nn.Module):
    """Convex in its input while the weights of `hidden` are at least 0.

    From Amos, Xu and Kolter, "Input Convex Neural Networks".
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.skips = nn.ModuleList(nn.Linear(inputs, size) for size in (width, width, 1))
        self.hidden = nn.ParameterList(torch.rand(size, width) / width for size in (width, 1))

    def forward(self, inputs: Tensor) -> Tensor:
        first, *skips = self.skips
        units = first(inputs)
        for skip, weight in zip(skips, self.hidden, strict=True):
            units = skip(inputs) + F.linear(F.softplus(units), weight)
        return units.squeeze(-1)


def convex_costs(rows: int = 10_000, inputs: int = 16) -> tuple[Tensor, Tensor]:
    """Points, and noisy standardized values of a soft maximum of planes plus a quadratic."""
    generator = torch.Generator().manual_seed(0)
    points, planes, factor, noise = (
        torch.randn(shape, generator=generator)
        for shape in [(rows, inputs), (inputs, 24), (inputs, 4), (rows,)]
    )
    costs = (points @ planes / 2).logsumexp(1) + (points @ factor).square().mean(1) / inputs
    return points, (costs - costs.mean()) / costs.std() + 0.1 * noise
