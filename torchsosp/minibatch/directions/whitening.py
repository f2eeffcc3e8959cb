"""Inverse roots of the covariances of a matrix's rows and of its columns, as in Shampoo.

Each side has three tensors of one shape in the state, where C is its covariance with a trace of 1:

- `basis`: Q, whose rows follow C's eigenvectors. A long side keeps only the leading ones.
- `covariance`: C, or Q C for a long side.
- `factor`: C^-power. For a long side it is the F for which I + Qᵀ F is proportional to that, if all
  the eigenvalues outside Q are taken to be equal.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchsosp.minibatch.directions.direction import Averaging, State
from torchsosp.minibatch.tuning import Tuning

_KEYS = {
    side: (f"{side}_basis", f"{side}_covariance", f"{side}_factor") for side in ("row", "column")
}


def kept(length: int, rank: int) -> int:
    """How many eigenvectors a side has. A thin basis must at least halve the cost."""
    return length if length <= 4 * rank else rank


def cost(rows: int, columns: int, rank: int) -> float:
    """The operations of one `whiten`. On average, `fit` takes as many."""
    depth = sum(side if kept(side, rank) == side else 2 * rank for side in (rows, columns))
    return 2.0 * rows * columns * depth


def refresh_cost(rows: int, columns: int, rank: int) -> float:
    """The operations of renewing both bases, which needs full precision."""
    return sum(9.0 * kept(side, rank) ** 2 * side for side in (rows, columns))


def start(zeros: Tensor, rank: int) -> State:
    state: State = {}
    for keys, length in zip(_KEYS.values(), zeros.shape, strict=True):
        basis = first_basis(length, kept(length, rank), zeros)
        factor = basis.clone() if len(basis) == length else torch.zeros_like(basis)
        state.update(zip(keys, (basis, torch.zeros_like(basis), factor), strict=True))
    return state


def whiten(state: State, matrices: Tensor) -> Tensor:
    """In the type of `matrices`."""
    return _on_columns(state, _on_rows(state, matrices))


def fit(
    state: State, gradients: Tensor, averaging: Averaging, power: float, tuning: Tuning
) -> None:
    """Update the covariances. Call it after `whiten`: factors fitted to a gradient shrink it.

    Each side's covariance is taken with the other side whitened, as in Lin et al.'s KL-Shampoo.
    Otherwise both would correct for the same few large singular values.
    """
    if (steps := averaging.steps) % 2 == 0:  # every second gradient is enough, at half the cost
        gain, gradients = max(tuning.slow_gain, 2 / (steps + 2)), averaging.operand(gradients)
        _observe(state, "row", _on_columns(state, gradients), gain)
        _observe(state, "column", _on_rows(state, gradients).mT, gain)
    seen = steps + 1
    if seen % tuning.memory == 0 or (seen < tuning.memory and seen.bit_count() == 1):
        # The first few gradients leave most directions unexplored, so the floor starts high.
        floor = max(tuning.eigenvalue_floor, 0.5 ** (steps / 2))
        for side in _KEYS:
            _refresh(state, side, power, floor)


def rescaled(matrices: Tensor, lengths: Tensor, out: Tensor) -> Tensor:
    """With these Frobenius norms. A zero matrix stays zero."""
    return torch.mul(matrices, lengths / norms(matrices), out=out)


def norms(matrices: Tensor) -> Tensor:
    """Frobenius norms that are safe to divide by: where squares underflow, an upper bound."""
    lost = math.sqrt(torch.finfo(matrices.dtype).tiny * math.prod(matrices.shape[1:]))
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True).clamp_min_(lost)


def confined(matrices: Tensor, momentum: Tensor) -> Tensor:
    """Zero the entries that have never had a gradient, such as a padding row. In place."""
    return matrices.mul_(momentum.sign().abs_())


def first_basis(length: int, rank: int, like: Tensor) -> Tensor:
    if rank == length:
        return torch.eye(length, dtype=like.dtype, device=like.device)
    # Cosines are an orthogonal start that favours no coordinate and needs no random numbers.
    angles = (torch.arange(length).to(like) + 0.5) * (math.pi / length)
    waves = torch.outer(torch.arange(rank).to(like), angles).cos_()
    return waves / waves.norm(dim=1, keepdim=True)


def realigned(basis: Tensor, covariance: Tensor) -> Tensor:
    """One step of subspace iteration. Unlike `eigh` it cannot fail, and needs no device sync."""
    image = basis @ covariance if _is_whole(basis) else covariance
    values, limits = (image * basis).sum(2, keepdim=True), torch.finfo(basis.dtype)
    # The shift keeps the old vectors where the covariance is only rounding error.
    shifted = image / values.amax(1, keepdim=True).clamp_min(limits.tiny)
    shifted.add_(basis, alpha=limits.eps**0.5)
    order = values.argsort(dim=1, descending=True, stable=True).expand_as(basis)
    tall = shifted.gather(1, order).mT
    # On MPS, QR allocates the square of the number of rows.
    return torch.linalg.qr(tall.cpu() if tall.is_mps else tall).Q.mT.to(basis.device)


def _is_whole(basis: Tensor) -> bool:
    _, rank, length = basis.shape
    return rank == length


def _on_rows(state: State, matrices: Tensor) -> Tensor:
    factor = state["row_factor"].to(matrices.dtype)
    image = factor.bmm(matrices)
    if _is_whole(factor):
        return image
    return matrices.baddbmm(state["row_basis"].to(matrices.dtype).mT, image)


def _on_columns(state: State, matrices: Tensor) -> Tensor:
    factor = state["column_factor"].to(matrices.dtype)
    if _is_whole(factor):
        return matrices.bmm(factor)
    return matrices.baddbmm(matrices.bmm(state["column_basis"].to(matrices.dtype).mT), factor)


def _observe(state: State, side: str, matrices: Tensor, gain: float) -> None:
    """Each gradient counts alike, so that one spike does not set the factors for long."""
    basis, covariance, _ = (state[key] for key in _KEYS[side])
    matrices = matrices.div_(norms(matrices))
    left = matrices if _is_whole(basis) else basis.to(matrices.dtype).bmm(matrices)
    covariance.lerp_(left.bmm(matrices.mT).to(covariance.dtype), gain)


def _refresh(state: State, side: str, power: float, floor: float) -> None:
    basis, covariance, factor = (state[key] for key in _KEYS[side])
    new, (_, rank, length) = realigned(basis, covariance), basis.shape
    if rank < length:
        covariance.copy_(new @ basis.mT @ covariance)
    basis.copy_(new)
    image = basis @ covariance if rank == length else covariance
    values = (image * basis).sum(2, keepdim=True).clamp_min_(0).mul_(length)  # their mean is 1
    if rank == length:
        factor.copy_(basis.mT @ (basis * (values + floor) ** -power))
    else:
        others = (length - values.sum(1, keepdim=True)).clamp_min_(0) / (length - rank)
        excess = ((values + floor) / (others + floor)).clamp_min_(1)
        factor.copy_(basis * (excess**-power - 1))
