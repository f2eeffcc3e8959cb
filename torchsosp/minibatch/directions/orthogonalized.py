"""Muon's direction, in coordinates where the gradients are half whitened."""

from __future__ import annotations

import math

from torch import Tensor

from torchsosp.minibatch.directions import whitening
from torchsosp.minibatch.directions.direction import Averaging, Direction, State, nesterov

# Jordan's quintic: an iteration takes each singular value s to a s + b s³ + c s⁵.
_A, _B, _C = 3.4445, -4.7750, 2.0315
_MOST_ITERATIONS = 4  # a fifth would cost a third more, and whitening has done part of its work


class Orthogonalized(Direction):
    """W(orthogonalize(W(M))) for the momentum M, where W(M) = L^-1/4 M R^-1/4.

    That is steepest descent in the spectral norm of the whitened weights. Its length is that of M
    over a typical gradient entry, so it shrinks when the gradients disagree, as Adam's does.
    """

    name = "orthogonalized"

    def start(self, zeros: Tensor, rank: int) -> State:
        return {"momentum": zeros, **whitening.start(zeros, rank)}

    def advance(self, state: State, gradient: Tensor, out: Tensor, averaging: Averaging) -> None:
        mean = nesterov(state["momentum"], gradient, averaging)
        mean.div_(mean.new_tensor(averaging.deviations).view(-1, 1, 1))
        whitened = whitening.whiten(state, averaging.operand(mean))
        direction = whitening.whiten(state, orthogonalize(whitened))
        whitening.fit(state, gradient, averaging, 1 / 4, self._tuning)
        direction = whitening.confined(direction, state["momentum"])
        whitening.rescaled(direction, whitening.norms(mean), out)


def iterations(side: int) -> int:
    """Enough to lift a singular value of about 1 / side of the largest."""
    return max(1, min(int(math.log(side, _A)), _MOST_ITERATIONS))


def cost(rows: int, columns: int) -> float:
    """The operations of `orthogonalize`."""
    short, long = sorted((rows, columns))
    pairs, single = divmod(iterations(short), 2)
    return 4.0 * short**2 * long * (pairs + single) + short**3 * (10 * pairs + 2 * single)


def orthogonalize(matrices: Tensor) -> Tensor:
    """Keep the singular vectors, and bring the singular values near each other.

    Newton-Schulz iterations are made in pairs on the small Gram matrix. More than two would
    magnify its rounding errors too much in bfloat16.
    """
    _, rows, columns = matrices.shape
    tall, count = rows > columns, iterations(min(rows, columns))
    for done in range(0, count, 2):
        gram = matrices.mT.bmm(matrices) if tall else matrices.bmm(matrices.mT)
        if not done:  # the iteration needs singular values of at most 1
            bound = whitening.norms(gram)
            gram.div_(bound)
        factor = _polynomial(gram)
        if done + 1 < count:
            factor = factor.bmm(_polynomial(factor.bmm(gram).bmm(factor)))
        if not done and count > 2:  # the next pair starts from the matrices again
            factor.mul_(bound.rsqrt_())
        matrices = matrices.bmm(factor) if tall else factor.bmm(matrices)
    return matrices


def _polynomial(gram: Tensor) -> Tensor:
    result = gram.baddbmm(gram, gram, beta=_B, alpha=_C)
    result.diagonal(0, 1, 2).add_(_A)
    return result
