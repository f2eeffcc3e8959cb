"""The directions of all tensors. Those that are alike share each operation."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters, Pieces
from torchsosp.minibatch.directions.choice import Choice
from torchsosp.minibatch.directions.direction import DIRECTIONS, Averaging, State, sides
from torchsosp.minibatch.directions.rounds import Round, rounds
from torchsosp.minibatch.directions.stack import Stack, first_state
from torchsosp.minibatch.tuning import Tuning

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
        stacked: whether each tensor holds several matrices, one in each of its rows.
        half: whether the network's products are in half precision.
    """

    _saved = declare("count energies names states lengths stacked half")
    _betas: Sequence[Betas]
    _groups: list[int]  # tensors with equal betas have equal numbers
    _stacks: list[Stack | Round]
    _moves: list[Tensor]

    def __init__(self, parameters: FlatParameters, tuning: Tuning) -> None:
        self._parameters, self._tuning = parameters, tuning
        self._size = sum(parameters.numels)
        self.count, self.energies = 0, [0.0] * len(parameters.numels)
        self.names: list[str] = []
        self.states: list[State] = []
        self.lengths: list[dict[str, int]] = []
        self.stacked, self.half = [False] * len(parameters.numels), False
        self._after_load()

    def matrix_shapes(self) -> list[torch.Size]:
        pairs = zip(self._parameters.shapes, self.stacked, strict=True)
        return [shape[1:] if stacked else shape for shape, stacked in pairs]

    def learn(self, stacked: Sequence[bool], half: bool) -> None:
        """From a graph. A tensor that has a direction stays as it is."""
        found = zip(self.names or [""] * len(stacked), self.stacked, stacked, strict=True)
        self.stacked = [old if name else new for name, old, new in found]
        self.half = half and self._parameters.dtype == torch.float32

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
        self.stacked = [at is not None and earlier.stacked[at] for at in sources]
        self.half = earlier.half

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
                direction = DIRECTIONS[name](self._tuning)
                stacked = self.stacked[at] and not direction.entrywise
                state = first_state(
                    direction, parameters.zeros(shape.numel()).view(shape), rank, stacked
                )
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
            betas = self._betas[stack.positions[0]]
            stack.advance(gradients, Averaging(self.count, betas, damping, deviations, self.half))
        self.count += 1
        return self._moves

    def _stacked(self, groups: Sequence[int]) -> list[Stack | Round]:
        parameters, members = self._parameters, defaultdict(list)
        for at, (name, shape) in enumerate(zip(self.names, parameters.shapes, strict=True)):
            entrywise = DIRECTIONS[name].entrywise
            apart = not entrywise and (parameters.sharded or self.stacked[at])
            likeness = None if entrywise else (sides(shape), *self.lengths[at].values())
            alone = apart or shape.numel() > _STACKED / 4
            members[name, groups[at], at if alone else likeness].append(at)
        self.states = list(self.states)
        stacks: list[Stack | Round] = []
        cut = defaultdict[int, list[Stack]](list)  # matrices whose rows lie on several ranks
        for (name, group, _), positions in members.items():
            direction, most = DIRECTIONS[name](self._tuning), len(positions)
            if not direction.entrywise:
                most = max(1, _STACKED // parameters.numels[positions[0]])
            stacked = self.stacked[positions[0]]
            whole = direction.entrywise or stacked or parameters.shards.count == 1
            for first in range(0, len(positions), most):
                own = positions[first : first + most]
                stack = Stack(direction, own, self.states, parameters, stacked)
                (stacks if whole else cut[group]).append(stack)
        for same in cut.values():
            stacks += rounds(same, self.lengths, parameters)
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
