"""The parts of a batch that `constrain` has seen since the last step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchsosp import _private
from torchsosp.autodiff.live.live_evaluation import Spent
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.minibatch.engine import Probed


@dataclass
class Part:
    evaluation: Spent
    probed: Probed | None
    called: frozenset[int]  # the positions of its constraints
    differentiated: bool = False  # its gradient has gone into `.grad`


class _Witness(NamedTuple):
    """One parameter's gradient, to tell without waiting for the device whether it was touched."""

    parameters: FlatParameters
    param: Tensor
    version: int

    def finds_no_gradient(self) -> bool:
        return _version(self.param) != self.version and not self.parameters.has_gradient()


class Accumulation:
    """A part counts for as long as its gradient is in `.grad`.

    So one that `GradScaler` skipped, or that never had a backward pass, leaves no trace. But the
    user may have set a gradient aside before `zero_grad`, as in gradient surgery. So a part that
    was zeroed still counts if no later one calls any of its constraints.
    """

    def __init__(self) -> None:
        self._parts: list[Part] = []
        self._zeroed: list[Part] = []
        self._witness: _Witness | None = None
        self.calls = 0

    @property
    def counted(self) -> list[Part]:
        return [part for part in self._parts if part.differentiated]

    @property
    def probed(self) -> Probed | None:
        return next((p.probed for p in reversed(self.counted) if p.probed is not None), None)

    @property
    def empty(self) -> bool:
        return not self._parts

    def batch(self) -> list[Part]:
        """The parts that a step uses, if there is a gradient."""
        counted = self.counted
        if not counted:
            return self._zeroed
        return [p for p in _not_repeated(self._zeroed, counted) if _is_finite(p)] + counted

    def add(self, part: Part, output: Tensor) -> None:
        self._parts.append(part)
        self.calls += 1
        output.register_hook(lambda _: self._before_backward(part))

    def follow(self, parameters: FlatParameters) -> None:
        """A model's own `zero_grad` does not tell the optimizer."""
        if self.counted and not parameters.has_gradient():
            self.forget_counted()
        holders = (p for p in parameters.tensors if p.grad is not None) if self.counted else ()
        self._witness = next((_Witness(parameters, p, _version(p)) for p in holders), None)

    def forget_counted(self) -> None:
        if counted := self.counted:
            self._zeroed = _not_repeated(self._zeroed, counted) + counted
            self._parts = [part for part in self._parts if not part.differentiated]

    def forget_probed(self) -> None:
        """It was for other tensors."""
        for part in self._parts:
            part.probed = None

    def clear(self) -> None:
        self._parts, self._zeroed, self._witness = [], [], None

    def _before_backward(self, part: Part) -> None:
        """The model may also have been zeroed between `constrain` and `backward`."""
        witness, self._witness = self._witness, None
        if witness is not None and witness.finds_no_gradient():
            self.forget_counted()
        part.differentiated = True


def _version(param: Tensor) -> int:
    return -1 if param.grad is None else int(_private.VERSION.get(param.grad, 0))


def _not_repeated(earlier: list[Part], later: list[Part]) -> list[Part]:
    called = frozenset().union(*(part.called for part in later))
    return [part for part in earlier if part.called and called.isdisjoint(part.called)]


def _is_finite(part: Part) -> bool:
    return bool((part.evaluation.loss + part.evaluation.strict.sum()).isfinite())
