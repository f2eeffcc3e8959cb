"""What the minibatch method asks of a way to find directions. All of it is whitened."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.norms.diagonal import DiagonalNorm


class Direction(NamedTuple):
    step: Tensor
    slope: float  # the length of the gradient
    damped: bool  # the step size, more than the curvature, limited it
    figures: dict[str, float]


class DirectionFinder(Stateful, ABC):
    @abstractmethod
    def refresh(
        self, problem: Problem, norm: DiagonalNorm, hessian: Matvec, heading: Tensor
    ) -> None:
        """Learn from this batch's Hessian.

        `heading` is the averaged gradient, in the norm's rotated coordinates and not yet whitened.
        """

    @abstractmethod
    def realign(self, norm: DiagonalNorm, keep: bool) -> None:
        """Realign the norm. Unless what was learnt is to be kept, a refresh must follow."""

    @abstractmethod
    def find(self, gradient: Tensor, step_size: float, reference: float) -> Direction:
        """Without curvature, a gradient of length `reference` gives -step_size * gradient."""
