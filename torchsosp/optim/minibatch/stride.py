"""A longer step for a journey that the noise of single gradients hides."""

from __future__ import annotations

from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.linalg.basis import norm as length

_LEG = 30
# With momentum, successive legs of a random walk have a cosine of about 0.2.
_STRAIGHT, _WANDERING = 0.35, 0.2
_GROWTH = 1.5
_SAMPLE = 2**17  # this many entries are enough for a cosine


class Stride(Stateful):
    """A factor on the step, up to `longest`, that grows while successive legs point the same way.

    Attributes:
        marks: the points where the last two legs began; for a large model, a sample of entries.
    """

    _saved = declare("factor marks")

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self.factor = 1.0
        self.marks: list[Tensor] = []

    def update(self, count: int, point: Tensor, capped: bool) -> None:
        if self._longest == 1 or count % _LEG:
            return
        # An odd spacing visits every column of a matrix whose width is a power of 2.
        point = point[:: len(point) // _SAMPLE | 1]
        if len(self.marks) == 2:
            before, after = self.marks[1] - self.marks[0], point - self.marks[1]
            cosine = float(before @ after) / (length(before) * length(after) or 1.0)
            if cosine < _WANDERING or capped:
                self.factor = max(1.0, self.factor / _GROWTH)
            elif cosine > _STRAIGHT:
                self.factor = min(self._longest, self.factor * _GROWTH)
        self.marks = [*self.marks[-1:], point.clone()]
