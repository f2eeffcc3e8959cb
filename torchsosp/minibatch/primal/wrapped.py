"""The step of the user's own optimizer."""

from __future__ import annotations

from collections.abc import Callable

from torchsosp.minibatch.primal.step import Batch, Figures, Gradient, Prepared, Proposal, Step


class Wrapped(Step):
    foreign = True

    def __init__(self, move: Callable[[], None]) -> None:
        self._move = move

    def propose(self, batch: Batch, prepared: Prepared, gradient: Gradient) -> Proposal:
        return Proposal(self._commit)

    def _commit(self) -> Figures:
        self._move()
        return dict
