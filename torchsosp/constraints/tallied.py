"""Constraints that know their samples, and so have confidence bounds at any sample size."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.constraints.modules import Inequality


class Quantities(NamedTuple):
    """What a constraint bounds, in its natural units, with confidence bounds."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    labels: Sequence[str] = ()  # for the flat entries (default: their indices)
    at_least: float | None = None
    at_most: float | None = 0.0
    note: str = ""


def excesses(low: Tensor, high: Tensor, at_least: float | None, at_most: float | None) -> Tensor:
    """`high - at_most` and `at_least - low`, stacked if there are both."""
    parts = [] if at_most is None else [high - at_most]
    parts += [] if at_least is None else [at_least - low]
    return parts[0] if len(parts) == 1 else torch.stack(parts)


class Tallied(Inequality, ABC):
    """Its `forward` returns a whole `Call`, whose value is the `excesses` of its quantities."""

    @abstractmethod
    def _quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        """From the tallies of all chunks. `risk` is the chance that any of the bounds is wrong."""
