"""The interface of the outer loops, which set the merit function that the steps then lower."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.fullbatch.local_model import LocalModel
from torchsosp.fullbatch.merit import Merit


class OuterLoop(Stateful, ABC):
    """The defaults suit a method whose iterates are all feasible."""

    takes_prices: ClassVar[bool] = False
    _saved = declare("curvature", exhausted="locally_infeasible")

    def __init__(self) -> None:
        self.curvature = 0.0  # a typical one of the loss
        self.locally_infeasible = False  # the violation has stopped falling under a huge penalty

    @abstractmethod
    def merit(self, problem: Problem, evaluation: Evaluation, barrier_weight: float) -> Merit: ...

    @property
    def still_trying(self) -> bool:
        """Whether an update may yet move a point at which no step helps."""
        return False

    @property
    def stiff(self) -> bool:
        """Whether the penalty has had to grow a lot."""
        return False

    @property
    def redundant(self) -> bool:
        """Whether many equalities are nearly dependent, as a network's nearby outputs are."""
        return False

    @property
    def discontinuous(self) -> bool:
        """Whether a strict value jumps across its bound, and so cannot equal it."""
        return False

    def rescale(self, curvature: float) -> bool:
        """Take a new estimate of the loss's curvature. Returns whether the merit changed."""
        self.curvature = self.curvature or curvature or 1.0
        return False

    def renew(self, model: LocalModel, remaining: float, tol: float) -> bool:
        """Shift the smooth values towards the strict ones, once the last shift has worked."""
        return False

    def tighten(self, problem: Problem, evaluation: Evaluation) -> None:
        """Called before each step, once quasi-Newton steps have begun."""

    def is_stationary(self, model: LocalModel) -> bool:
        """Whether the merit's gradient is small against the terms λᵢ ∇cᵢ in it."""
        return True

    def complexity(self, problem: Problem) -> float:
        """The parameter ν of the barrier that it puts on the constraints."""
        return problem.layout.complexity

    def prepare(self, problem: Problem, evaluation: Evaluation) -> None:
        """Called at the start of each step."""

    def adopt(self, multipliers: Tensor) -> None:
        """Go on from multipliers that were found by other means."""

    def update(self, model: LocalModel, remaining: float, tol: float) -> bool:
        """Change the merit function if `remaining`, the decrease left in it, is small enough."""
        return False

    def admits(self, problem: Problem, trial: Evaluation) -> bool:
        return True

    def follow(self, merit: Merit, start: Evaluation, end: Evaluation, move: Tensor) -> None:
        """Called after each step, with the `move` that was intended."""

    def distance(self, problem: Problem, evaluation: Evaluation) -> float:
        """Roughly how far the parameters are from meeting the constraints."""
        return 0.0

    def figures(self) -> dict[str, float]:
        return {}
