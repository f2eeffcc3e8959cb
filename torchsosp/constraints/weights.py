"""Ready-made constraints on a weight. They need no data, so the optimizer calls them."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.modules import Equality, Semidefinite
from torchsosp.errors import require_positive
from torchsosp.linalg.shards import plain


class Orthogonal(Equality):
    """`weight` has orthonormal rows or columns, whichever are fewer.

    A convolution's counts as one row for each output channel. The value is the upper triangle of
    the Gram matrix minus the identity. `options` are `name`, `price` and `multiplier`.
    """

    def __init__(self, weight: Tensor, **options: Any) -> None:
        # In a partial the weight is copied and pickled along, but is no parameter of this module.
        super().__init__(partial(_departure, _checked(weight, "Orthogonal")), size=None, **options)


class SpectralNorm(Semidefinite):
    """The largest singular value of `weight` is at most `bound`.

    A convolution's counts as one row for each output channel, which does not bound the
    convolution itself. The value is (bound² I - Gram matrix) / (2 bound). It is smooth where
    singular values are equal, and near the bound its violation is the singular value's excess.
    """

    def __init__(self, weight: Tensor, bound: float, *, name: str | None = None) -> None:
        require_positive(bound=bound)
        super().__init__(partial(_slack, _checked(weight, "SpectralNorm"), float(bound)), name=name)


def _checked(weight: Any, owner: str) -> Tensor:
    if not isinstance(weight, Tensor):
        raise TypeError(f"{owner} takes a tensor, as layer.weight, not a {type(weight).__name__}.")
    if weight.dim() < 2:
        raise ValueError(f"{owner} needs a matrix or a kernel, not shape {tuple(weight.shape)}.")
    if not weight.is_leaf:
        raise ValueError(
            f"{owner} needs the parameter itself: a slice, a transpose or a parametrized weight is "
            "computed once, and would not follow it. Use Equality or Semidefinite with a function."
        )
    return weight


def _gram_minus(weight: Tensor, diagonal: float) -> Tensor:
    matrix = plain(weight).flatten(1).to(torch.promote_types(weight.dtype, torch.float32))
    matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    with torch.autocast(matrix.device.type, enabled=False):
        return torch.addmm(identity, matrix, matrix.T, beta=-diagonal)


def _departure(weight: Tensor) -> Tensor:
    gram = _gram_minus(weight, 1.0)
    rows, columns = torch.triu_indices(len(gram), len(gram), device="cpu").to(gram.device)
    return gram.flatten().index_select(0, rows * len(gram) + columns)


def _slack(weight: Tensor, bound: float) -> Tensor:
    return _gram_minus(weight, bound**2) / (-2 * bound)
