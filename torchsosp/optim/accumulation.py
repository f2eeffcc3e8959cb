"""The parts of a batch that `constrain` has seen since the last step."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchsosp.autodiff.live import Spent
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.loop import Prepared


@dataclass
class Part:
    evaluation: Spent
    prepared: Prepared | None
    differentiated: bool = False  # its gradient has gone into `.grad`


class Accumulation:
    """A part counts for as long as its gradient is in `.grad`.

    So one that `GradScaler` skipped, or that never had a backward pass, leaves no trace.
    """

    def __init__(self) -> None:
        self._parts: list[Part] = []
        self.calls = 0

    @property
    def counted(self) -> list[Part]:
        return [part for part in self._parts if part.differentiated]

    @property
    def prepared(self) -> Prepared | None:
        return next((part.prepared for part in self.counted if part.prepared is not None), None)

    @property
    def empty(self) -> bool:
        return not self._parts

    def add(self, part: Part, output: Tensor) -> None:
        self._parts.append(part)
        self.calls += 1
        output.register_hook(lambda _: setattr(part, "differentiated", True))

    def follow(self, parameters: FlatParameters) -> None:
        """A model's own `zero_grad` does not tell the optimizer."""
        if self.counted and not parameters.has_gradient():
            self.forget_counted()

    def forget_counted(self) -> None:
        self._parts = [part for part in self._parts if not part.differentiated]

    def clear(self) -> None:
        self._parts = []
