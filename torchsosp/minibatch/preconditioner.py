"""Adam's averages, with Nesterov's momentum, in rotated coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.linalg.shards import Shards
from torchsosp.minibatch.rotation import Rotation
from torchsosp.minibatch.tuning import Tuning

Pieces = Sequence[Tensor | None]  # one for each parameter; None stands for zero


class Preconditioner(Stateful):
    """P = Rᵀ diag(v)^(-1/2) R, with v the mean square of the rotated gradient R g.

    `direction` changes the tensors in place, so it belongs after all that can fail.

    Attributes:
        momentum: the mean of R g.
        energies: the mean of each tensor's |g|².
        touched: for the tensors that a rotation or a barrier could leak into, which entries have
            ever had a gradient. None for the others.
    """

    _saved = declare("rotation count momentum second_moment energies touched")
    _workspace: list[Tensor]
    _pieces: list[Tensor]

    def __init__(
        self, rotation: Rotation, parameters: FlatParameters, masked: Sequence[bool], tuning: Tuning
    ) -> None:
        self._tuning, self._numels, self._shards = tuning, parameters.numels, parameters.shards
        self.rotation = rotation
        self.count = 0
        self.momentum = self.second_moment = torch.zeros(0)
        self.energies = [0.0] * len(self._numels)
        self.touched = [
            torch.zeros(param.shape, dtype=torch.bool, device=param.device)
            if masked[position] or position in rotation.positions
            else None
            for position, param in enumerate(parameters.params)
        ]
        self._after_load()

    @property
    def rms(self) -> float:
        """The size of a typical gradient entry."""
        return math.sqrt(sum(self.energies) / sum(self._numels))

    def deviations(self) -> list[float]:
        """The same for each tensor, damped."""
        damping = self._damping(self.energies)
        pairs = zip(self.energies, self._numels, strict=True)
        return [math.sqrt(energy / (numel or 1) + damping) for energy, numel in pairs]

    def preview(self, gradients: Pieces, like: Tensor, rescaled: bool = False) -> Metric:
        """P as it would be after these gradients. No state changes.

        If `rescaled`, the earlier ones may have had another scale, and are brought to theirs.
        """
        self.release()
        squares = like.new_empty(self.rotation.size)
        pieces = self.rotation.split(squares)
        self.rotation.apply(gradients, pieces)
        squares.square_()
        found = _sums(pieces, self._shards)
        scale = sum(found) / sum(self.energies) if rescaled and self.rms and sum(found) else 1.0
        energies = self._blended([energy / scale for energy in found])
        if self.count:
            squares.div_(scale).lerp_(self.second_moment, 1 - self._gain(self._tuning.decay))
        rms = math.sqrt(sum(energies) / sum(self._numels))
        squares.add_(self._damping(energies)).rsqrt_()
        squares = squares.div_(math.sqrt(scale)) if rescaled else squares
        return Metric(self.rotation, self._shards, squares, rms)

    def reserve(self, like: Tensor) -> None:
        """Allocate all that `direction` needs in bulk."""
        size = self.rotation.size
        if not self.count:
            self.momentum, self.second_moment = like.new_zeros(size), like.new_zeros(size)
        if not self._workspace:
            self._workspace = [like.new_empty(size), like.new_empty(size)]
            self._pieces = self.rotation.split(self._workspace[0])

    def release(self) -> None:
        """Leave the workspace's memory to a measurement. A rollback must not hold on to it."""
        self._workspace.clear()
        self._pieces.clear()

    def direction(self, gradients: Pieces, energies: Sequence[float], raw: Pieces) -> list[Tensor]:
        """P times Nesterov's average, valid until the next call. `raw` shows what is touched."""
        tuning, (coordinates, deviation) = self._tuning, self._workspace
        self._realign(gradients)
        self.rotation.apply(gradients, self._pieces)
        gain, self.energies = self._gain(tuning.decay), self._blended(energies)
        self.second_moment.mul_(1 - gain).addcmul_(coordinates, coordinates, value=gain)
        self.momentum.lerp_(coordinates, self._gain(tuning.momentum))
        torch.add(self.second_moment, self._damping(self.energies), out=deviation).rsqrt_()
        coordinates.lerp_(self.momentum, tuning.momentum).mul_(deviation)
        self.count += 1
        directions = self.rotation.undo(self._pieces)
        for direction, touched, gradient in zip(directions, self.touched, raw, strict=True):
            if touched is not None:
                direction.mul_(touched if gradient is None else touched.logical_or_(gradient))
        return directions

    def _realign(self, gradients: Pieces) -> None:
        """The bases never know the present gradient, which would make it look rare."""
        rotation, every = self.rotation, self._tuning.memory
        early = self.count < every and self.count.bit_count() == 1
        if rotation.positions and self.count and (early or self.count % every == 0):
            rotation.realign(rotation.split(self.momentum), rotation.split(self.second_moment))
        if self.count % 2 == 0:  # every second gradient is enough, at half the cost
            rotation.observe(gradients, max(1 - self._tuning.decay, 2 / (self.count + 2)))

    def _gain(self, decay: float) -> float:
        return float((1 - decay) / (1 - decay ** (self.count + 1)))

    def _blended(self, energies: Sequence[float]) -> list[float]:
        gain = self._gain(self._tuning.decay)
        return [old + gain * (new - old) for old, new in zip(self.energies, energies, strict=True)]

    def _damping(self, energies: Sequence[float]) -> float:
        # The first few gradients leave most directions unexplored, so damping starts high.
        share = max(0.5 ** (self.count + 1), self._tuning.damping)
        return max(share * sum(energies) / sum(self._numels), torch.finfo(torch.float32).tiny)

    def _after_load(self) -> None:
        self._workspace, self._pieces = [], []


class Metric:
    """A fixed P, for measurements.

    Attributes:
        rms: the size of a typical gradient entry.
    """

    def __init__(self, rotation: Rotation, shards: Shards, scale: Tensor, rms: float) -> None:
        self._rotation, self._shards, self._scale, self.rms = rotation, shards, scale, rms

    def times(self, tensors: Pieces, factors: Sequence[float]) -> list[Tensor]:
        """P times each tensor, times its factor."""
        coordinates, pieces = self._rotated(tensors)
        coordinates.mul_(self._scale)
        torch._foreach_mul_(pieces, list(factors))
        return self._rotation.undo(pieces)

    def energies(self, tensors: Pieces) -> list[float]:
        """gᵀPg for each tensor g."""
        coordinates, pieces = self._rotated(tensors)
        coordinates.square_().mul_(self._scale)
        return _sums(pieces, self._shards)

    def _rotated(self, tensors: Pieces) -> tuple[Tensor, list[Tensor]]:
        coordinates = torch.empty_like(self._scale)
        pieces = self._rotation.split(coordinates)
        self._rotation.apply(tensors, pieces)
        return coordinates, pieces


def _sums(pieces: Sequence[Tensor], shards: Shards) -> list[float]:
    return shards.total(torch.stack([piece.sum() for piece in pieces])).tolist()
