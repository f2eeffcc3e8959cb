"""What every way of moving the weights offers to the engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchsosp._state import Stateful
from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.method import Settings
from torchsosp.minibatch.schedule import Schedule
from torchsosp.minibatch.set_scaling import ScaledEvaluation


class Batch(NamedTuple):
    """What the stages of one step work on."""

    problem: Problem
    settings: Settings
    schedule: Schedule
    evaluation: Evaluation
    view: ScaledEvaluation | None  # the same in the sets' coordinates, if there are sets

    @property
    def scaled(self) -> Evaluation:
        return self.view or self.evaluation


class Sizes(NamedTuple):
    """Step sizes, one for each tensor."""

    rates: list[float]  # the step size, comparable with Adam's lr
    reaches: list[float]  # the most that an entry could safely move if there were no noise


class Lagrangian(NamedTuple):
    """The augmented Lagrangian of one batch."""

    multipliers: Tensor
    stiffness: Matvec  # the penalty's curvature, on a change of the constraints' values
    plain: Sequence[Tensor | None]  # its gradient
    gradients: Sequence[Tensor | None]  # the same in the sets' coordinates, with their barriers


class Step(Stateful, ABC):
    """The engine calls these in the order in which they stand, and the first five not every time.

    Up to `solve`, a call may fail, and so may only replace state. The later ones must not fail.
    """

    takes_products: ClassVar[bool] = False  # in each step, and then `solve` is called

    @abstractmethod
    def inherit(self, earlier: Step, sources: Sequence[int | None]) -> None:
        """Only for a new step: take over the state of the tensors that were at these positions."""

    @abstractmethod
    def survey(self, problem: Problem, evaluation: Evaluation) -> None:
        """Look at the model, on each batch that still has its graph."""

    @abstractmethod
    def release(self) -> None:
        """Free what `reserve` took, as a measurement is about to need the memory."""

    @abstractmethod
    def measure(self, batch: Batch, multipliers: Tensor, live: bool) -> bool:
        """Take second derivatives. Returns whether training has stalled, as it would at a saddle.

        If `live`, the steps see `.grad`, which may be scaled or clipped.
        """

    @abstractmethod
    def assume_curvature(self) -> None:
        """In place of `measure`, where not even the gradient can be taken again."""

    @abstractmethod
    def sizes(self, settings: Settings, schedule: Schedule) -> Sizes: ...

    @abstractmethod
    def gains(self, sizes: Sizes) -> list[float]:
        """About how far each tensor moves for a unit of gradient."""

    @abstractmethod
    def reserve(self, batch: Batch, parts: int) -> None:
        """Allocate what `moves` needs. The batch was accumulated from so many `parts`."""

    def solve(self, batch: Batch, lagrangian: Lagrangian) -> None:
        """Work on the batch's graph, and at trial points. The ordinary loop has neither."""

    @abstractmethod
    def moves(
        self,
        batch: Batch,
        gradients: Sequence[Tensor | None],
        energies: Sequence[float],
        sizes: Sizes,
    ) -> list[Tensor]:
        """From the Lagrangian's gradients and their |g|². The caller may change the result."""

    @abstractmethod
    def end(self, batch: Batch, lengths: Tensor | None, sizes: Sizes, window: int) -> None:
        """`lengths` are those of the moves, if any were made. This step may end a `window`."""

    @abstractmethod
    def figures(self, sizes: Sizes) -> dict[str, float]:
        """For `stats`."""
