"""Constraints that know their samples, and so have confidence bounds at any sample size."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.constraints.modules import Inequality


class Quantities(NamedTuple):
    """What a constraint bounds, in its natural units, with confidence bounds.

    Attributes:
        estimate: on the audited data.
        lower: in the same shape, and infinite where nothing can be said.
        upper: the same.
        labels: for the flat entries (default: their indices).
        at_least: the lower limit, if any.
        at_most: the upper limit, if any.
        note: a line for the report.
        exact: whether the bounds are valid at any sample size.
        hopeless: why no model could pass on so few samples, if that is so.
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    labels: Sequence[str] = ()
    at_least: float | None = None
    at_most: float | None = 0.0
    note: str = ""
    exact: bool = True
    hopeless: str = ""


def excesses(low: Tensor, high: Tensor, at_least: float | None, at_most: float | None) -> Tensor:
    """`high - at_most` and `at_least - low`, stacked if there are both."""
    parts = [] if at_most is None else [high - at_most]
    parts += [] if at_least is None else [at_least - low]
    return parts[0] if len(parts) == 1 else torch.stack(parts)


class Tallied(Inequality, ABC):
    """The base of constraints that bring their own confidence bounds to an audit.

    Write `forward`, which returns a `Call` with a `tally`, and `quantities`. The call's value is
    `quantity - at_most` or `at_least - quantity`, or both stacked in that order.
    """

    @abstractmethod
    def quantities(self, tallies: list[Tensor], risk: float) -> Quantities:
        """From the tallies of all chunks. `risk` is the chance that any of the bounds is wrong."""
