"""What an algorithm gives to, and gets from, the optimizer that drives it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem

Signal = Literal["stationary", "stalled", "infeasible", "unbounded"]
Obstacle = Literal["kink", "jumps"]  # of a derivative, and of strict values


@dataclass(frozen=True)
class Settings:
    """The options that may change between steps."""

    rates: tuple[float, ...]  # the lr of each trainable parameter
    tol: float
    betas: tuple[tuple[float, float], ...] = ()  # as in Adam, for each trainable parameter
    coupled_decay: tuple[float, ...] = ()  # a term of the loss; empty if there is none
    decoupled_decay: tuple[float, ...] = ()  # AdamW's; empty if there is none

    @cached_property
    def lr(self) -> float:
        return max(self.rates)

    def factor(self, problem: Problem) -> Tensor | float:
        """What to multiply a flat step by."""
        uniform = min(self.rates) == self.lr
        return self.lr if uniform else problem.parameters.spread(self.rates)

    def movable(self, problem: Problem) -> Tensor | None:
        """1 where lr is positive and 0 elsewhere; None if that makes no difference."""
        if min(self.rates) > 0 or self.lr == 0:
            return None
        return problem.parameters.spread([rate > 0 for rate in self.rates])

    def scaled_move(self, problem: Problem, start: Tensor, end: Tensor) -> Tensor:
        """The point that the fraction lr of the way leads to."""
        if min(self.rates) == self.lr == 1:
            return end
        move = self.factor(problem) * (end - start)
        point = problem.region.advanced(start, move)
        # Between two feasible points, a constraint that is not convex may still fail.
        while problem.strictly_feasible and bool(move.any()) and problem.trial(point) is None:
            move = move / 2
            point = problem.region.advanced(start, move)
        return point


class Iteration(NamedTuple):
    point: Tensor  # where the step ends
    evaluation: Evaluation  # where it began
    figures: dict[str, float]  # added to `stats`
    signal: Signal | None = None  # asks `solve` to look at the point
    # Changes the state and the parameters in place, once nothing else can fail. It replaces
    # `point`, and returns what computes the figures when they are read.
    commit: Callable[[], Callable[[], Mapping[str, float]]] | None = None


class Method(Stateful, ABC):
    """One algorithm's state and iteration. `multipliers` is flat, in the user's units."""

    takes_hessian_closure: ClassVar[bool] = False
    pools_rates: ClassVar[bool] = False
    algorithm: ClassVar[str]  # its name in checkpoints
    _saved = declare("multipliers")

    def __init__(self, problem: Problem) -> None:
        self.multipliers = problem.parameters.zeros(0)

    @property
    def second_order(self) -> bool:
        """Whether `solve` should ask the certificate about curvature."""
        return True

    @property
    def takes_prices(self) -> bool:
        return False

    @property
    def obstacle(self) -> Obstacle | None:
        """What has been found to keep the certificate from passing."""
        return None

    @property
    def needs_products(self) -> bool:
        """Whether the next step needs more than gradients."""
        return True

    @property
    def needs_trials(self) -> bool:
        """Whether the next step calls the closure at other points, even without products."""
        return False

    @abstractmethod
    def iterate(self, problem: Problem, settings: Settings) -> Iteration: ...

    def widen(self, problem: Problem) -> None:
        """Once nothing can fail, after a step that worked on only its batch's entries."""

    def adopt(self, multipliers: Tensor) -> None:
        """Go on from multipliers that were found by other means."""
        self.multipliers = multipliers.to(self.multipliers)

    def inherit(self, earlier: Method, sources: list[int | None]) -> None:
        """Go on from a method on other tensors. `sources` has each one's position there, if any."""
        self.adopt(earlier.multipliers)

    def persist(self, escape: Tensor | None) -> bool:
        """The certificate refused a point that this method signalled; `escape` leaves a saddle.

        Returns whether further steps can help.
        """
        return True


MethodFactory = Callable[[Problem], Method]
