"""Directions of matrices whose rows lie on several ranks. Each is found by one rank."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from torch import Tensor

from torchsosp.autodiff.parameters import FlatParameters, Pieces
from torchsosp.linalg.shards import RowShards
from torchsosp.minibatch.directions.direction import Averaging, sides
from torchsosp.minibatch.directions.stack import Stack


class Round:
    """Rank r borrows all rows of the matrix `stacks[r]` and of its state, and then returns them.

    So the state stays cut by rows, as the weights are, and loads on any number of ranks.

    Args:
        stacks: of one matrix each; None where a rank has no work.
    """

    def __init__(
        self,
        stacks: list[Stack | None],
        lengths: Sequence[dict[str, int]],
        parameters: FlatParameters,
    ) -> None:
        assert isinstance(parameters.shards, RowShards)
        self._shards, self._stacks = parameters.shards, stacks
        self._members = [stack for stack in stacks if stack]
        self.positions = [stack.positions[0] for stack in self._members]

        def shapes(stack: Stack) -> list[tuple[int, int]]:
            (at,) = stack.positions
            own = [(lengths[at][key], tensor.shape[2]) for key, tensor in stack.state.items()]
            return [*own, sides(parameters.shapes[at])]

        self._shapes = [shapes(stack) if stack else [] for stack in stacks]

    def reserve(self) -> Iterable[tuple[int, Tensor]]:
        return [pair for stack in self._members for pair in stack.reserve()]

    def release(self) -> None:
        for stack in self._members:
            stack.release()

    def advance(self, gradients: Pieces, averaging: Averaging) -> None:
        shards, stacks = self._shards, self._stacks
        lent = [[*one.state.values(), one.gathered(gradients)] if one else [] for one in stacks]
        wholes = shards.borrowed(lent, self._shapes)
        if own := stacks[shards.rank]:
            *state, gradient = (whole[None] for whole in wholes)
            own.run(dict(zip(own.state, state, strict=True)), gradient, gradient, averaging)
        shards.give_back(wholes, [[*one.state.values(), one.out] if one else [] for one in stacks])


def rounds(
    stacks: list[Stack], lengths: Sequence[dict[str, int]], parameters: FlatParameters
) -> list[Round]:
    """Ranks wait for each other in a round, so its matrices are of about equal cost."""

    def cost(stack: Stack) -> int:
        short, long = sorted(sides(parameters.shapes[stack.positions[0]]))
        return short * short * long

    count, found = parameters.shards.count, list[Round]()
    ordered: list[Stack | None] = [*sorted(stacks, key=cost, reverse=True), *[None] * count]
    for first in range(0, len(stacks), count):
        turn = -1 if len(found) % 2 else 1  # or the first rank would always get the dearest
        found.append(Round(ordered[first : first + count][::turn], lengths, parameters))
    return found
