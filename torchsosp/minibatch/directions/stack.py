"""Some tensors with one direction, which share each of its operations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff.parameters import FlatParameters, Pieces, joined
from torchsosp.minibatch.directions.direction import Averaging, Direction, State, sides


def first_state(direction: Direction, zeros: Tensor, rank: int, stacked: bool) -> State:
    """What is as large as the parameter has its rows, which are how a checkpoint cuts it."""
    if not stacked:
        return direction.start(zeros.view(sides(zeros.shape)), rank)
    state = direction.start(zeros[0], rank)
    repeated = {key: one.repeat(len(zeros), 1, 1) for key, one in state.items()}
    return {key: x.flatten(1) if x.shape == zeros.shape else x for key, x in repeated.items()}


class Stack:
    """Their entries in `states` become views of its own `state`.

    Args:
        stacked: whether it is one tensor that holds several matrices.
    """

    def __init__(
        self,
        direction: Direction,
        positions: list[int],
        states: list[State],
        parameters: FlatParameters,
        stacked: bool,
    ) -> None:
        self.positions, self.direction, self._parameters = positions, direction, parameters
        members, params = [states[at] for at in positions], parameters.params
        self._shapes, self._stacked = [params[at].shape for at in positions], stacked
        self.state: State = {}
        for at in positions:
            states[at] = {}
        for key in members[0]:
            pieces = [member[key] for member in members]
            flat = pieces[0].reshape(-1) if len(pieces) == 1 else joined(pieces)
            views = _views(flat, [piece.shape for piece in pieces])
            for at, view in zip(positions, views, strict=True):
                states[at][key] = view
            self.state[key] = self._shaped(flat, pieces[0].shape)
        self.release()

    def reserve(self) -> Iterable[tuple[int, Tensor]]:
        """Each position, and where its direction will be."""
        flat = self._parameters.zeros(sum(shape.numel() for shape in self._shapes))
        self.out = self._shaped(flat, sides(self._shapes[0]))
        self._moves = _views(flat, self._shapes)
        return zip(self.positions, self._moves, strict=True)

    def release(self) -> None:
        self.out, self._moves = self._parameters.zeros(0), []

    def advance(self, gradients: Pieces, averaging: Averaging) -> None:
        """`averaging` has the deviations of all tensors."""
        if self.out.numel():  # a rank may hold none of it
            self.run(self.state, self.gathered(gradients), self.out, averaging)

    def gathered(self, gradients: Pieces) -> Tensor:
        own = [gradients[at] for at in self.positions]
        if len(own) == 1 and own[0] is not None:
            return own[0].reshape(self.out.shape)
        pairs = zip(own, self._moves, strict=True)
        sources = [move.zero_() if piece is None else piece for piece, move in pairs]
        _private.copy_each(self._moves, sources)
        return self.out

    def run(self, state: State, gradient: Tensor, out: Tensor, averaging: Averaging) -> None:
        own = [averaging.deviations[at] for at in self.positions]
        own *= len(out) if self._stacked and not self.direction.entrywise else 1
        self.direction.advance(state, gradient, out, averaging._replace(deviations=own))
        # It is too late to refuse the step, and one NaN in the weights would end the run.
        out.nan_to_num_(0.0, 0.0, 0.0)

    def _shaped(self, flat: Tensor, shape: Sequence[int]) -> Tensor:
        if self.direction.entrywise:
            return flat
        if self._stacked:
            return flat.view(self._shapes[0] if len(shape) == 2 else shape)
        return flat.view(len(self.positions), *shape)


def _views(flat: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    pieces = flat.split_with_sizes([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
