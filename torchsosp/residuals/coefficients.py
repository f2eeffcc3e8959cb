"""Units for the parameters that are not a network's, so that the step does not depend on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from torchsosp.residuals.jacobian import Jacobian

_MOST_ENTRIES = 256  # a larger tensor is a layer or a field, whose entries share their unit
_MOST_OUTPUTS = 8  # a shorter vector may match a layer's width by chance
_ROUNDING = 1e-6  # of a sum of squares, also in float32
_GROWTH = 2.0  # of a unit in one step, as a column may be short only by chance


def positions(shapes: Sequence[torch.Size]) -> list[int]:
    """Of the tensors that hold coefficients: all but a network's matrices, biases and gains."""
    matrices = [shape for shape in shapes if len(shape) > 1 and shape.numel() > 1]
    matrices = matrices if len(matrices) > 1 else []  # a single one is a linear model
    widths = {(side,) for shape in matrices for side in shape if side > _MOST_OUTPUTS}
    return [
        at
        for at, (before, shape) in enumerate(pairwise([torch.Size(), *shapes]))
        if 0 < shape.numel() <= _MOST_ENTRIES
        and not (shape in matrices or shape in widths)
        and not (before in matrices and shape == before[:1])
    ]


def units(
    jacobian: Jacobian,
    blocks: Sequence[slice],
    misfit: float,
    point: Tensor,
    last: Tensor | None,
    least_effect: float,
) -> Tensor:
    """For each parameter: 1 in a network, and for a coefficient its own size.

    Near 0 a size says nothing, so the unit grows until it has some effect on the first of the
    `blocks` that depends on it. Scaling by the columns alone, as Marquardt did, would send a
    coefficient that has little effect far off, to where it has none.

    Args:
        jacobian: with the coefficients' columns `whole`.
        blocks: the loss's rows, and then each constraint's.
        misfit: the squared length of the loss's residuals.
        last: the result in the last step.
        least_effect: of a change by one unit, over that of an average parameter.
    """
    own, columns = jacobian.whole_columns()
    size = point[own].abs()
    found = torch.ones_like(point).index_copy_(0, own, size)
    squares, least = jacobian.row_squares(found), torch.full_like(size, math.inf)
    for at, rows in enumerate(blocks):
        lengths = torch.linalg.vector_norm(columns[rows], dim=0)
        effect = squares[rows].sum() + (0.0 if at else misfit)
        others = effect - (lengths * size).square()
        wanted = least_effect * (others / len(point)).sqrt() / lengths
        # A row such as a bound on the coefficient alone has nothing to compare it with.
        least = wanted.where(least.isinf() & (others > _ROUNDING * effect), least)
    before = size if last is None else last[own].to(size)
    growth = 1.0 if last is None else _GROWTH
    least = least.where(least.isfinite(), before.where(before > 0, 1.0))
    least = least.minimum((growth * before).where(before > 0, math.inf))
    return found.index_copy_(0, own, size.maximum(least))
