"""The interface of the ways to find a step that lowers the merit function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.fullbatch.local_model import LocalModel, Trial


class Probe(NamedTuple):
    """A request to look for negative curvature that the gradient does not reveal."""

    start: Tensor
    threshold: float  # curvature above its negative may be ignored


class Plan(NamedTuple):
    """A direction that has been found but not yet tried."""

    remaining: float  # the decrease that seems to be left in the subproblem
    min_curvature: float
    carry_out: Callable[[], Trial | None]  # None if no step helps


class Search(Stateful, ABC):
    uses_hessian: ClassVar[bool] = True

    @abstractmethod
    def plan(self, model: LocalModel, probe: Probe | None) -> Plan: ...

    @property
    def needs_probes(self) -> bool:
        """Whether a plan with a probe can see more than one without."""
        return self.uses_hessian

    @property
    def at_kink(self) -> bool:
        return False

    @property
    def uses_quasi_newton(self) -> bool:
        """Whether quasi-Newton steps have been needed, as the exact Hessian predicted poorly."""
        return False

    def negligible(self, model: LocalModel) -> float:
        """A decrease that is no progress."""
        return model.noise

    def forget_scale(self) -> None:
        """What was learned of step lengths no longer holds."""

    def curvature(self, typical: float) -> float:
        """The loss's curvature that the sets' norm should assume."""
        return typical

    def begin_subproblem(self) -> None:
        """The outer loop has changed the merit function."""

    def figures(self) -> dict[str, float]:
        return {}
