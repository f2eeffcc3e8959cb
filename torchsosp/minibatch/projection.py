"""A direct move towards those constraints whose values have no sampling noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem


class Correction(NamedTuple):
    positions: list[int]  # of the tensors that move
    moves: list[Tensor]
    share: Tensor  # of the wanted move that `bounds` let through


def correction(
    problem: Problem,
    evaluation: Evaluation,
    blocks: Sequence[int],
    excess: Tensor,
    inverse_lengths: Tensor,
    wanted: float,
    weights: Sequence[float],
    bounds: Sequence[float],
) -> Correction | None:
    """The share `wanted` of the way to the half-space that the violations' linearizations sum to.

    It vanishes with the violation, so it leaves the fixed points alone.

    Args:
        blocks: the positions of the constraints that take part.
        inverse_lengths: of the Jacobian's rows; 0 for an entry that takes no part.
        weights: how readily each tensor moves.
        bounds: the most that an entry of each tensor moves.
    """
    if not blocks:
        return None
    distances = excess * inverse_lengths
    size = distances.norm()
    pulls = (distances / size).nan_to_num_(0.0, 0.0, 0.0).mul_(inverse_lengths)
    parameters, shards = problem.parameters, problem.parameters.shards
    pieces = evaluation.by_parameter(parameters, pulls, only=blocks)
    normals = {at: piece for at, piece in enumerate(pieces) if piece is not None and weights[at]}
    normals = {at: piece for at, piece in normals.items() if parameters.numels[at]}
    if not normals:
        return None
    moves = torch._foreach_mul(list(normals.values()), [weights[at] for at in normals])
    slope = torch.stack([(n * m).sum() for n, m in zip(normals.values(), moves, strict=True)]).sum()
    largest = torch._foreach_div(shards.peaks(moves).unbind(), [bounds[at] for at in normals])
    full = wanted * size / shards.total(slope)
    allowed = torch.minimum(full, 1 / torch.stack(largest).max()).nan_to_num_(0.0, 0.0)
    torch._foreach_mul_(moves, -allowed)
    return Correction(list(normals), list(moves), (allowed / full).nan_to_num_(1.0))
