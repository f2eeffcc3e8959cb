"""A direct move towards those constraints whose values have no sampling noise."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.minibatch.primal.step import Batch, Prepared
from torchsosp.minibatch.probe.exactness import Exact
from torchsosp.minibatch.tuning import Tuning


def prepared(
    batch: Batch,
    at: Evaluation,
    exact: Exact,
    reaches: Sequence[float],
    gains: Sequence[float],
    tuning: Tuning,
) -> Prepared:
    """A relaxed projection on one half-space: the weighted sum of the linearized violations.

    It vanishes with the violation, so it leaves the fixed points alone.

    Args:
        reaches: the most that an entry of each tensor could safely move.
        gains: how far an ordinary step moves each tensor for a unit of gradient.
    """
    layout, parameters, rates = batch.problem.layout, batch.problem.parameters, batch.settings.rates
    inverse = (exact.entries / exact.lengths).nan_to_num_(0.0, 0.0)
    distances = layout.excess(at.strict - exact.allowed) * inverse
    size, shards = distances.norm(), parameters.shards
    pulls = (distances / size).nan_to_num_(0.0, 0.0, 0.0).mul_(inverse)
    pieces = enumerate(at.by_parameter(parameters, pulls, only=exact.blocks))
    normals = {i: n for i, n in pieces if n is not None and rates[i] and parameters.numels[i]}
    if not normals:
        return Prepared()
    own, longest = list(normals.values()), tuning.longest_correction / batch.clock.pace
    factors = size.new_tensor([[rates[i], gains[i], longest * reaches[i]] for i in normals]).T
    slope, response = factors[:2] @ shards.norms(own).square_()
    full = tuning.correction * size / slope
    most = (factors[2] / factors[0] / shards.peaks(own)).min()
    allowed = torch.minimum(full, most).nan_to_num_(0.0, 0.0)
    moves: list[Tensor | None] = [None] * len(rates)
    for i, normal in normals.items():
        moves[i] = (normal * (allowed * -rates[i])).nan_to_num_(0.0, 0.0, 0.0)
    # A move that was cut short says nothing of the multipliers at the bound.
    force = (full * slope / response * (full <= most)).nan_to_num_(0.0, 0.0)
    return Prepared(moves, pulls * force)
