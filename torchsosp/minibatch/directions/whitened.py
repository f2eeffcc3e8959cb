"""Adam's direction, without the strongest correlations between its rows and between its columns."""

from __future__ import annotations

from torch import Tensor

from torchsosp.minibatch.directions import whitening
from torchsosp.minibatch.directions.diagonal import inverse_deviation
from torchsosp.minibatch.directions.direction import Averaging, Direction, State, nesterov


class Whitened(Direction):
    """L^-1/2 D R^-1/2 at the length of Adam's direction D.

    L and R are the covariances of the gradients after Adam's scaling. With thin bases, the cost is
    in proportion to the matrix's entries.
    """

    name = "whitened"

    def start(self, zeros: Tensor, rank: int) -> State:
        return {"momentum": zeros, "second_moment": zeros.clone(), **whitening.start(zeros, rank)}

    def advance(self, state: State, gradient: Tensor, out: Tensor, averaging: Averaging) -> None:
        scale = inverse_deviation(state["second_moment"], gradient, averaging)
        adam = nesterov(state["momentum"], gradient, averaging).mul_(scale)
        direction = whitening.whiten(state, averaging.operand(adam))
        direction = whitening.confined(direction, state["momentum"])
        whitening.fit(state, scale.mul_(gradient), averaging, 1 / 2, self._tuning)
        whitening.rescaled(direction, whitening.norms(adam), out)
