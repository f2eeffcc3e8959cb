"""A direct move towards those constraints whose values have no sampling noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.minibatch.dual.multipliers import Dual
from torchsosp.minibatch.steps.step import Batch, Sizes
from torchsosp.minibatch.tuning import Tuning


class Correction(NamedTuple):
    positions: list[int]  # of the tensors that move
    moves: list[Tensor]
    share: Tensor  # of the wanted move that the bounds on a step let through

    def within(self, gradients: Sequence[Tensor | None]) -> Correction:
        """Without the entries whose gradient is 0, as the user may have masked them."""
        pairs = zip(self.moves, (gradients[at] for at in self.positions), strict=True)
        moves = [move.zero_() if g is None else move.mul_(g.sign().abs_()) for move, g in pairs]
        return self._replace(moves=moves)


def correction(
    batch: Batch, dual: Dual, lengths: Tensor, sizes: Sizes, tuning: Tuning
) -> Correction | None:
    """A relaxed projection on one half-space: the weighted sum of the linearized violations.

    It vanishes with the violation, so it leaves the fixed points alone. `lengths` are those of the
    Jacobian's rows.
    """
    layout, parameters, at = batch.problem.layout, batch.problem.parameters, batch.scaled
    # A priced constraint may be violated, so only its multiplier acts.
    excluded = {block.position for block in dual.reach.unreachable(layout)} | layout.priced
    blocks = [position for position in dual.tracker.exact_blocks if position not in excluded]
    if not blocks:
        return None
    inverse = torch.where(dual.tracker.exact & (lengths > 0), 1 / lengths, 0.0)
    for block in layout.blocks:
        if block.position in excluded:
            inverse[block.span] = 0.0
    distances = dual.exact_excess(layout, at.strict) * inverse
    size, weights, shards = distances.norm(), batch.settings.rates, parameters.shards
    pulls = (distances / size).nan_to_num_(0.0, 0.0, 0.0).mul_(inverse)
    pieces = enumerate(at.by_parameter(parameters, pulls, only=blocks))
    normals = {i: n for i, n in pieces if n is not None and weights[i] and parameters.numels[i]}
    if not normals:
        return None
    reach = tuning.longest_correction / batch.schedule.lr_ratio
    own = list(normals.values())
    slope = shards.norms(own).square_().dot(size.new_tensor([weights[i] for i in normals]))
    largest = shards.peaks(own) * size.new_tensor(
        [weights[i] / (reach * sizes.reaches[i]) for i in normals]
    )
    full = tuning.correction * size / slope
    allowed = torch.minimum(full, 1 / largest.max()).nan_to_num_(0.0, 0.0)
    moves = [normal * (allowed * -weights[i]) for i, normal in normals.items()]
    return Correction(list(normals), moves, (allowed / full).nan_to_num_(1.0))
