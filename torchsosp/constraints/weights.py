"""Ready-made constraints on a weight. They need no data, so the optimizer calls them."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsosp.constraints.limited import UpperLimited
from torchsosp.constraints.modules import Equality, Semidefinite
from torchsosp.errors import require_positive
from torchsosp.linalg.shards import plain


class Orthogonal(Equality):
    """`weight` has orthonormal rows or columns, whichever are fewer.

    The value is the upper triangle of the Gram matrix minus the identity. It needs no data, so the
    optimizer calls it for you.

    Args:
        weight: the parameter itself. A convolution's has one row for each output channel.
        options: `name`, `price` and `multiplier`, as for `Equality`.

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> weight = torch.tensor([[2.0, 0.0], [0.0, 1.0]], requires_grad=True)
        >>> orthogonal = sosp.Orthogonal(weight)
        >>> orthogonal().tolist()
        [3.0, 0.0, 0.0]
        >>> optimizer = sosp.SCPD([weight], [orthogonal])
        >>> violation = optimizer.restore_feasibility(lambda: weight.sum())
        >>> torch.allclose(weight @ weight.T, torch.eye(2), atol=1e-4)
        True
    """

    def __init__(self, weight: Tensor, **options: Any) -> None:
        # In a partial the weight is copied and pickled along, but is no parameter of this module.
        super().__init__(partial(_departure, _checked(weight, "Orthogonal")), size=None, **options)


class SpectralNorm(Semidefinite, UpperLimited):
    """The largest singular value of `weight` is at most `bound`.

    The value is (bound² I - Gram matrix) / (2 bound), which must be positive semidefinite. It is
    smooth where singular values are equal, and near the bound its violation is the singular value's
    excess. It needs no data, so the optimizer calls it for you.

    Args:
        weight: the parameter itself. A convolution's has one row for each output channel, which
            does not bound the convolution as an operator.
        bound: a positive number. Assign to `bound` or `at_most` to change it in mid-run.
        name: the key in `multipliers` and in the logs (default: a unique one).

    Example:
        >>> import torch
        >>> import torchsosp as sosp
        >>> weight = torch.zeros(2, 2, requires_grad=True)
        >>> target = torch.tensor([[3.0, 0.0], [0.0, 0.5]])
        >>> optimizer = sosp.SCPD([weight], [sosp.SpectralNorm(weight, 1.0)])
        >>> result = optimizer.solve(lambda: (weight - target).square().sum(), progress=False)
        >>> [round(value, 2) for value in torch.linalg.svdvals(weight).tolist()]
        [1.0, 0.5]
    """

    def __init__(self, weight: Tensor, bound: float, *, name: str | None = None) -> None:
        super().__init__(partial(_slack, _checked(weight, "SpectralNorm")), name=name)
        self.bound = bound

    def forward(self) -> Any:
        return super().forward(self.bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        weight, *bound = state["fn"].args
        if bound:  # older pickles
            state = {**state, "fn": partial(_slack, weight), "bound": bound[0]}
        super().__setstate__(state)

    def _check_limits(self, at_least: Any, at_most: Any) -> None:
        require_positive(bound=at_most)

    def _quantity_behind(self, value: Tensor, limits: Any) -> Tensor:
        """The singular value s, as the signed value is (s² - bound²) / (2 bound)."""
        return (limits[1] * (2 * value + limits[1])).clamp_min(0).sqrt()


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
    device = "cpu" if gram.device.type == "mps" else gram.device  # it may lack triu_indices
    rows, columns = torch.triu_indices(len(gram), len(gram), device=device).to(gram.device)
    return gram.flatten().index_select(0, columns.add(rows, alpha=len(gram)))


def _slack(weight: Tensor, bound: float) -> Tensor:
    return _gram_minus(weight, bound**2) / (-2 * bound)
