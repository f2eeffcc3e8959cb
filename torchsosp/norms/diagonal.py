"""Adam's norm: each coordinate is weighted by the root mean square of its gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsosp._state import Stateful, declare

_DECAY = 0.93
_RELATIVE_DAMPING = 1e-6


@dataclass
class _Workspace:
    version: object
    scale: Tensor


class DiagonalNorm(Stateful):
    """M = R' diag(sqrt(rate) v^(-1/4)), with v the mean square of the rotated gradient R g.

    R is the identity here. A subclass may use any R with R'R = I.

    Attributes:
        mass: the mean of |M'g|^2, in units of the loss per unit of the parameters. A step
            -s M M'g lowers the loss of its own batch by about s * mass.
        prior: a gradient entry's size before any was seen.
    """

    _saved = declare("rates count prior mass second_moment")

    def __init__(self, shapes: Sequence[torch.Size]) -> None:
        self._sizes = [math.prod(shape) for shape in shapes]  # of each tensor's coordinates
        self._spread_rates: tuple[Sequence[float], Tensor] | None = None
        self.rates = [1.0] * len(shapes)
        self.count = 0
        self.prior = 0.0
        self.mass = 0.0
        self.second_moment = torch.zeros(0)
        # The scale is overwritten in place, to save memory. A rollback restores `_version` but
        # not the workspace's, which shows that the scale must be computed again.
        self._version = object()
        self._workspace = _Workspace(self._version, torch.zeros(0))

    @property
    def scale(self) -> Tensor:
        """The diagonal factor of M. It is valid until the norm next changes."""
        if self._workspace.version is not self._version:
            self._rescale()
        return self._workspace.scale

    def start(self, prior: float, like: Tensor) -> None:
        """Begin as a multiple of the Euclidean norm."""
        self.prior = prior
        self.second_moment = like.new_zeros(sum(self._sizes))
        self._rescale()

    def set_rates(self, rates: list[float]) -> None:
        """Slow each tensor by a factor between 0 and 1."""
        if rates != self.rates:
            self.rates = rates
            if self.prior:
                self._rescale()

    def rotate(self, vector: Tensor) -> Tensor:
        """R v."""
        return vector

    def unrotate(self, coordinates: Tensor) -> Tensor:
        """R' u."""
        return coordinates

    def apply(self, whitened: Tensor) -> Tensor:
        """M z."""
        return self.unrotate(whitened * self.scale)

    def transpose(self, gradient: Tensor) -> Tensor:
        """M' g."""
        rotated = self.rotate(gradient)
        return rotated * self.scale if rotated is gradient else rotated.mul_(self.scale)

    def whiten(self, move: Tensor) -> Tensor:
        """A z with M z = move, apart from tensors whose rate is 0."""
        return (self.rotate(move) / self.scale).masked_fill_(self.scale == 0, 0.0)

    def observe(self, gradient: Tensor) -> Tensor:
        """Learn from one more gradient, and return its rotated coordinates."""
        coordinates = self.rotate(gradient)
        self.count += 1
        gain = (1 - _DECAY) / (1 - _DECAY**self.count)
        kept = self.second_moment * (1 - gain)
        self.second_moment = kept.addcmul_(coordinates, coordinates, value=gain)
        self._rescale()
        return coordinates

    def realign(self) -> None:
        """Fit R to the gradients seen. Rotated and whitened coordinates change their meaning."""

    def _after_load(self) -> None:
        self._version, self._workspace = object(), _Workspace(None, torch.zeros(0))

    def _rescale(self) -> None:
        workspace, moment = self._workspace, self.second_moment
        workspace.version = None
        if workspace.scale.shape != moment.shape:
            workspace.scale = torch.empty_like(moment)
        if moment.numel():
            self._fill(workspace.scale)
        workspace.version = self._version = object()

    def _fill(self, scale: Tensor) -> None:
        # The first few gradients leave most directions unexplored, so damping starts high. It is
        # relative throughout: an absolute epsilon would tie the step to the loss's units.
        limits = torch.finfo(self.second_moment.dtype)
        fading, count = 0.5**self.count, scale.numel()
        damping = max(fading, _RELATIVE_DAMPING) * float(self.second_moment.sum()) / count
        damping += max(fading**2, limits.eps**2) * self.prior**2
        deviation = torch.add(self.second_moment, max(damping, limits.tiny), out=scale).sqrt_()
        if min(self.rates) == 1:
            self.mass = float(deviation.sum())
            deviation.rsqrt_()
            return
        if self._spread_rates is None or self._spread_rates[0] != self.rates:
            sizes = torch.tensor(self._sizes, device=deviation.device)
            self._spread_rates = (
                self.rates,
                deviation.new_tensor(self.rates).repeat_interleave(sizes),
            )
        rates = self._spread_rates[1]
        self.mass = float(deviation @ rates)
        deviation.reciprocal_().mul_(rates).sqrt_()
