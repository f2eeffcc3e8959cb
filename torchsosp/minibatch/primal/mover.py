"""Writing a step into the parameters."""

from __future__ import annotations

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.problem import Problem
from torchsosp.method import Settings
from torchsosp.minibatch.primal.set_scaling import ScaledEvaluation


class Mover(Stateful):
    """Adds the moves in place. It keeps them inside any sets, and compensates half precision.

    Attributes:
        remainder: what half-precision parameters could not hold of the steps so far.
    """

    _saved = declare("remainder")

    def __init__(self) -> None:
        self.remainder: Tensor | None = None

    def move(
        self,
        problem: Problem,
        view: ScaledEvaluation | None,
        moves: list[Tensor],
        settings: Settings,
    ) -> Tensor:
        """Returns the length of each tensor's move."""
        parameters = problem.parameters
        if view is not None:
            point = view.advanced(parameters.flatten(moves), settings.movable(problem))
            parameters.write(point)
            moves = parameters.split(point - view.point)
        elif parameters.coarse:
            exact = parameters.flatten(moves).add_(parameters.read())
            exact = exact if self.remainder is None else exact.add_(self.remainder)
            point = parameters.rounded(exact)
            self.remainder = exact - point
            parameters.write(point)
        else:
            parameters.add(moves)
        return parameters.shards.norms(moves)
