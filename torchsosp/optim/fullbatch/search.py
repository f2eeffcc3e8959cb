"""The interface of the ways to find a step that lowers the merit function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.optim.fullbatch.model import LocalModel, Trial

DENSE_LIMIT, LARGEST_DENSE = 200, 8192


def checked_dense_limit(dense_limit: int) -> int:
    if not 0 <= dense_limit <= LARGEST_DENSE:
        raise ValueError(
            f"Invalid dense_limit={dense_limit!r}: it must lie between 0 and {LARGEST_DENSE}, as a "
            "dense Hessian needs the square of that in memory. Larger problems run matrix-free."
        )
    return dense_limit


class Plan(NamedTuple):
    """A direction that has been found but not yet tried."""

    promise: float  # the decrease that seems to be left in the subproblem
    min_curvature: float
    carry_out: Callable[[], Trial | None]  # None if no step helps


class Search(Stateful, ABC):
    @abstractmethod
    def plan(self, model: LocalModel, probe: Tensor | None) -> Plan:
        """With `probe`, also look for negative curvature that the gradient does not reveal."""

    def figures(self) -> dict[str, float]:
        return {}
