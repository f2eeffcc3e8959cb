"""A preconditioner for the curvature that a penalty or barrier on the constraints adds."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchsosp.constraints.layout import Layout
from torchsosp.linalg import Matvec
from torchsosp.linalg.symmetric import eigh

_LARGEST_BLOCK = 256  # entries: each costs a pair of Jacobian products
_BLOCK_ERROR = 1e-5  # relative: a larger error on the probe shows that G is not block diagonal
_RANK_CUTOFF = 1e-6  # of G's largest eigenvalue: smaller ones belong to dependent constraints


def constraint_preconditioner(
    layout: Layout, apply: Matvec, transposed: Matvec, stiffness: Matvec, probe: Tensor
) -> Matvec | None:
    """(I + AᵀDA)^(−1/2), where A is `apply` and D is `stiffness`; None if that is too costly.

    It needs the Gram matrix G = AAᵀ. With few constraints that is one block. Otherwise it must be
    block diagonal, as when each matrix depends on parameters of its own: then one product for
    each entry of a block gives all the blocks, and the random `probe` confirms them.
    """
    groups = _groups(layout)
    width = max(size for _, size in groups)
    if width > _LARGEST_BLOCK:
        return None
    units = probe.new_zeros(width, layout.size)
    for span, size in groups:
        units[:size, span] = torch.eye(size).to(probe).repeat(1, (span.stop - span.start) // size)

    def blocks(columns: Tensor) -> list[Tensor]:
        return [columns[:n, span].unflatten(1, (-1, n)).permute(1, 2, 0) for span, n in groups]

    grams = blocks(torch.stack([apply(transposed(unit)) for unit in units]))
    exact = apply(transposed(probe))
    if (_product(groups, grams)(probe) - exact).norm() > _BLOCK_ERROR * exact.norm():
        return None
    pairs = zip(grams, blocks(stiffness(units)), strict=True)
    core = _product(groups, [_core(gram, stiff) for gram, stiff in pairs])
    return lambda step: step - transposed(core(apply(step)))


def _groups(layout: Layout) -> list[tuple[slice, int]]:
    """Spans of the flat constraints, and the size of the blocks in each."""
    if layout.size <= _LARGEST_BLOCK:
        return [(slice(0, layout.size), layout.size)]
    return [(b.span, b.shape[-1] ** 2 if b.kind == "semidefinite" else 1) for b in layout.blocks]


def _product(groups: list[tuple[slice, int]], blocks: list[Tensor]) -> Callable[[Tensor], Tensor]:
    pairs = list(zip(groups, blocks, strict=True))
    return lambda v: torch.cat([(b @ v[span].view(-1, n, 1)).flatten() for (span, n), b in pairs])


def _core(gram: Tensor, stiffness: Tensor) -> Tensor:
    """G^(−1/2) (I − (I + G^(1/2) D G^(1/2))^(−1/2)) G^(−1/2), on the range of G."""
    values, vectors = eigh(gram)
    kept = values > _RANK_CUTOFF * values[..., -1:]
    roots = torch.where(kept, values, 1).sqrt()[..., None, :]
    wide, narrow = (vectors * kept[..., None, :] * roots**power for power in (1, -1))
    stiff, rotation = eigh(wide.mT @ stiffness @ wide)
    basis = narrow @ rotation
    core: Tensor = basis * (1 - (1 + stiff.clamp_min(0)).rsqrt())[..., None, :] @ basis.mT
    return core
