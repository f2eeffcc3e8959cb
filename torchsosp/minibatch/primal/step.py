"""What every way of moving the weights offers to the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.parameters import Pieces
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.method import Settings
from torchsosp.minibatch.clock import Clock
from torchsosp.minibatch.entrywise import coverage
from torchsosp.minibatch.probe.exactness import Exact

Figures = Callable[[], Mapping[str, float]]  # for `stats`, computed when they are read


class Need(IntEnum):
    """What a step will ask of its batch. Each includes those before it."""

    GRADIENT = 0  # one backward pass
    TRIALS = 1  # calls of the closure at other points
    PRODUCTS = 2  # second derivatives


class Batch(NamedTuple):
    """What the stages of one step work on."""

    problem: Problem
    settings: Settings
    clock: Clock
    evaluation: Evaluation
    multipliers: Tensor  # λ
    stiffness: Callable[[Tensor], Matvec]  # the penalty's curvature, for these multipliers
    looping: bool  # the user runs the backward pass, and may scale or clip `.grad`
    resting: bool  # the weights should stay, so that the next batch shows which values are exact

    @property
    def held(self) -> Tensor:
        """λ as this batch would apply it."""
        return self.multipliers * coverage(self.problem.layout, self.evaluation.weight.sign())


class Prepared(NamedTuple):
    """What a step took from the graph of its batch's first part."""

    projection: Pieces = ()  # a move for each parameter
    forces: Tensor | None = None  # the multipliers that would have had the projection's effect
    escape: Tensor | None = None  # a direction of negative curvature
    unforced: Tensor | None = None  # with `escape`: the entries whose true gradient is zero


class Gradient(NamedTuple):
    """Of the loss plus yᵀc. It is known to be finite."""

    pieces: Pieces
    energies: Sequence[float]  # each one's squared length
    parts: int  # the batch was accumulated from so many
    applied: Tensor | None  # y, if the batch still has its graph


class Proposal(NamedTuple):
    commit: Callable[[], Figures]  # changes the weights and the step's averages in place
    multipliers: Tensor | None = None  # if the step has solved for them
    rested: bool = False


class Step(Stateful, ABC):
    """The engine calls `start`, `prepare` and `propose` in this order.

    They may fail, so they only replace state, which the engine can roll back.

    Attributes:
        foreign: whether it is the user's optimizer. That gets no second derivatives, never stands
            still, and may move even if its `lr` is 0.
    """

    foreign: ClassVar[bool] = False

    @property
    def takes_gradient(self) -> bool:
        """After `start`: if not, `propose` gets no pieces."""
        return True

    @property
    def takes_products(self) -> bool:
        """Whether `propose` itself takes Hessian products."""
        return False

    def need(self, step: int) -> Need:
        return Need.GRADIENT

    def start(self, batch: Batch) -> Batch:
        """Look at a batch, or at each of its parts. Returns the batch to go on with."""
        return batch

    def prepare(self, batch: Batch, exact: Exact | None) -> Prepared:
        """Take further derivatives, before the graph is freed."""
        return Prepared()

    @abstractmethod
    def propose(self, batch: Batch, prepared: Prepared, gradient: Gradient) -> Proposal:
        """Do all that can fail."""

    def inherit(self, earlier: Step, sources: Sequence[int | None]) -> None:
        """Only for a new step: take over the state of the tensors that were at these positions."""
