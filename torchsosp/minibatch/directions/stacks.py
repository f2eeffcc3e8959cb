"""The directions of all tensors. Those that are alike share each operation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsosp import _private
from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters, joined
from torchsosp.minibatch.directions.choice import Choice
from torchsosp.minibatch.directions.direction import DIRECTIONS, Averaging, Direction, State, sides
from torchsosp.minibatch.tuning import Tuning

Pieces = Sequence[Tensor | None]  # one for each parameter; None stands for zero
Betas = tuple[float, float]

_STACKED = 2**18  # entries: beyond this, the arithmetic outweighs the cost of calling it


class Directions(Stateful):
    """`advance` changes the state in place, so it belongs after all that can fail.

    Attributes:
        count: the steps so far.
        energies: the mean of each tensor's |g|².
        names: of each tensor's direction; empty before `start`.
        states: for each tensor, this rank's rows of its direction's state.
        lengths: the number of rows that each of those has on all ranks together.
    """

    _saved = declare("count energies names states lengths")
    _betas: Sequence[Betas]
    _groups: list[int]  # tensors with equal betas have equal numbers
    _stacks: list[Stack]
    _moves: list[Tensor]

    def __init__(self, parameters: FlatParameters, tuning: Tuning) -> None:
        self._parameters, self._tuning = parameters, tuning
        self._size = sum(parameters.numels)
        self.count, self.energies = 0, [0.0] * len(parameters.numels)
        self.names: list[str] = []
        self.states: list[State] = []
        self.lengths: list[dict[str, int]] = []
        self._after_load()

    @property
    def rms(self) -> float:
        """The size of a typical gradient entry."""
        return math.sqrt(sum(self.energies) / self._size)

    def deviations(self, energies: Sequence[float] | None = None) -> list[float]:
        """The same for each tensor, damped."""
        energies = energies or self.energies
        damping, pairs = (
            self._damping(energies),
            zip(energies, self._parameters.numels, strict=True),
        )
        return [math.sqrt(energy / (numel or 1) + damping) for energy, numel in pairs]

    def blended(self, energies: Sequence[float]) -> list[float]:
        """`energies` as they would be after a step with these."""
        gain = self._tuning.slow_gain / (1 - self._tuning.decay ** (self.count + 1))
        return [old + gain * (new - old) for old, new in zip(self.energies, energies, strict=True)]

    def inherit(self, earlier: Directions, sources: Sequence[int | None]) -> None:
        """A new tensor has no name until `start`, and gradients of the others' size."""
        self.count, square = earlier.count, earlier.rms**2
        pairs = zip(sources, self._parameters.numels, strict=True)
        self.energies = [square * n if at is None else earlier.energies[at] for at, n in pairs]
        self.names = ["" if at is None else earlier.names[at] for at in sources]
        self.states = [{} if at is None else earlier.states[at] for at in sources]
        self.lengths = [{} if at is None else earlier.lengths[at] for at in sources]

    def start(self, choices: Sequence[Choice]) -> None:
        """For the tensors that have no direction yet."""
        parameters, shards, count = self._parameters, self._parameters.shards, len(choices)
        self.names = list(self.names) or [""] * count
        self.states, self.lengths = (
            list(self.states) or [{}] * count,
            list(self.lengths) or [{}] * count,
        )
        for at, ((name, rank), shape) in enumerate(zip(choices, parameters.shapes, strict=True)):
            if not self.names[at]:
                zeros = parameters.zeros(shape.numel()).view(sides(shape))
                state = DIRECTIONS[name](self._tuning).start(zeros, rank)
                self.names[at] = name
                self.lengths[at] = {key: len(tensor) for key, tensor in state.items()}
                self.states[at] = {key: shards.kept(tensor) for key, tensor in state.items()}

    def reserve(self, betas: Sequence[Betas]) -> None:
        """Allocate all that `advance` needs in bulk."""
        if betas != self._betas:
            self._betas = betas
            numbers = {pair: number for number, pair in enumerate(dict.fromkeys(betas))}
            if (groups := [numbers[pair] for pair in betas]) != self._groups:
                self._groups, self._stacks, self._moves = groups, self._stacked(groups), []
        if not self._moves:
            moves = {at: move for stack in self._stacks for at, move in stack.reserve()}
            self._moves = [moves[at] for at in range(len(moves))]

    def release(self) -> None:
        """Free the workspace for a measurement, in place so that no rollback snapshot keeps it."""
        self._moves.clear()
        for stack in self._stacks:
            stack.release()

    def advance(self, gradients: Pieces, energies: Sequence[float]) -> list[Tensor]:
        """Each tensor's direction, valid until the next call. `energies` are the |g|²."""
        self.energies = self.blended(energies)
        damping, deviations = self._damping(self.energies), self.deviations()
        for stack in self._stacks:
            own, betas = [deviations[at] for at in stack.positions], self._betas[stack.positions[0]]
            stack.advance(gradients, Averaging(self.count, betas, damping, own))
        self.count += 1
        return self._moves

    def _stacked(self, groups: Sequence[int]) -> list[Stack]:
        parameters, members = self._parameters, defaultdict(list)
        for at, (name, shape) in enumerate(zip(self.names, parameters.shapes, strict=True)):
            entrywise = DIRECTIONS[name].entrywise
            alone = shape.numel() > _STACKED / 4 or (parameters.sharded and not entrywise)
            likeness = None if entrywise else (sides(shape), *self.lengths[at].values())
            members[name, groups[at], at if alone else likeness].append(at)
        self.states = list(self.states)
        stacks = []
        for (name, *_), positions in members.items():
            direction = DIRECTIONS[name](self._tuning)
            most = len(positions)
            if not direction.entrywise:
                most = max(1, _STACKED // parameters.numels[positions[0]])
            for first in range(0, len(positions), most):
                stacks.append(Stack(direction, positions[first : first + most], self))
        return stacks

    def _damping(self, energies: Sequence[float]) -> float:
        # One gradient says little of an entry's size, so damping starts high.
        share = max(0.5 ** (self.count + 1), self._tuning.damping)
        return max(share * sum(energies) / self._size, torch.finfo(torch.float32).tiny)

    def _after_load(self) -> None:
        # A distributed checkpoint holds some tensors whole.
        kept = self._parameters.shards.kept
        self.states = [
            {key: kept(x) if len(x) == lengths[key] else x for key, x in state.items()}
            for state, lengths in zip(self.states, self.lengths, strict=True)
        ]
        self._betas, self._groups, self._stacks, self._moves = (), [], [], []


class Stack:
    """Some tensors with one direction. Their entries in `owner.states` become views of its own."""

    def __init__(self, direction: Direction, positions: list[int], owner: Directions) -> None:
        self.positions, self._direction, self._parameters = positions, direction, owner._parameters
        members, self._lengths = [owner.states[at] for at in positions], owner.lengths[positions[0]]
        self._shapes = [self._parameters.params[at].shape for at in positions]
        self._state: State = {}
        for at in positions:
            owner.states[at] = {}
        for key in members[0]:
            pieces = [member[key] for member in members]
            flat = pieces[0].reshape(-1) if len(pieces) == 1 else joined(pieces)
            views = _views(flat, [piece.shape for piece in pieces])
            for at, view in zip(positions, views, strict=True):
                owner.states[at][key] = view
            self._state[key] = self._shaped(flat, pieces[0].shape)
        self.release()

    def reserve(self) -> Iterable[tuple[int, Tensor]]:
        """Each position, and where its direction will be."""
        flat = self._parameters.zeros(sum(shape.numel() for shape in self._shapes))
        self._out, self._moves = (
            self._shaped(flat, sides(self._shapes[0])),
            _views(flat, self._shapes),
        )
        return zip(self.positions, self._moves, strict=True)

    def release(self) -> None:
        self._out, self._moves = self._parameters.zeros(0), []

    def advance(self, gradients: Pieces, averaging: Averaging) -> None:
        own = [gradients[at] for at in self.positions]
        if len(own) == 1 and own[0] is not None:
            gradient = own[0].reshape(self._out.shape)
        else:
            pairs = zip(own, self._moves, strict=True)
            sources = [move.zero_() if piece is None else piece for piece, move in pairs]
            _private.copy_each(self._moves, sources)
            gradient = self._out
        if self._parameters.sharded and not self._direction.entrywise:
            self._advance_whole(gradient, averaging)
        else:
            self._direction.advance(self._state, gradient, self._out, averaging)
        # It is too late to refuse the step, and one NaN in the weights would end the run.
        self._out.nan_to_num_(0.0, 0.0, 0.0)

    def _advance_whole(self, gradient: Tensor, averaging: Averaging) -> None:
        """Every rank gathers the one matrix and its state, and keeps its own rows of the result."""
        shards, held = self._parameters.shards, [*self._state.values(), self._out]
        shapes = [(self._lengths[key], tensor.shape[2]) for key, tensor in self._state.items()]
        shapes.append(sides(self._parameters.shapes[self.positions[0]]))
        wholes = [whole[None] for whole in shards.whole([*held[:-1], gradient], shapes)]
        state = dict(zip(self._state, wholes, strict=False))
        self._direction.advance(state, wholes[-1], wholes[-1], averaging)
        for rows, whole in zip(held, wholes, strict=True):
            rows.copy_(shards.own(whole[0]))

    def _shaped(self, flat: Tensor, shape: Sequence[int]) -> Tensor:
        return flat if self._direction.entrywise else flat.view(len(self.positions), *shape)


def _views(flat: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    pieces = flat.split_with_sizes([shape.numel() for shape in shapes])
    return [piece.view(shape) for piece, shape in zip(pieces, shapes, strict=True)]
