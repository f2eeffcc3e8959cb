"""Each tensor's radius, from its shape, its use, and whether it has been trained."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.usage import Use
from torchsosp.minibatch.directions.direction import is_matrix, sides
from torchsosp.minibatch.tuning import Tuning

_CORNER = 512  # so many rows and columns show whether a matrix is random
_POWER_STEPS = 12


class Scale(NamedTuple):
    radius: float
    fresh: bool


def scales(
    parameters: FlatParameters, shapes: Sequence[torch.Size], uses: Sequence[Use], tuning: Tuning
) -> list[Scale]:
    """`shapes` are those of the matrices. Of a stack, the first stands for all."""
    radii, verdicts = [], []
    tensors = zip(parameters.params, parameters.shapes, shapes, uses, strict=True)
    for param, held, shape, use in tensors:
        rows, fan_in = sides(shape)
        rms, fresh = 0.0, None
        if is_matrix(shape):
            (whole,) = parameters.shards.whole([param.detach()], [held])
            corner = whole.reshape(-1, fan_in)[: min(rows, _CORNER), :_CORNER].to(parameters.dtype)
            rms, fresh = float(corner.square().mean().sqrt()), looks_random(corner)
            if not rms:  # a branch's zero output layer, as in LoRA: its rows' changes add up
                fan_in = max(rows, fan_in)
        size = max(fan_in, tuning.narrow) ** -0.5
        if use.table:  # one row is looked up, so the fan-in is 1
            size = max(tuning.narrow**-0.5, rms)
        elif use.features and is_matrix(shape):  # a pooled or pretrained input may be far from 1
            size = min(size / use.features, tuning.narrow**-0.5)
        radii.append(tuning.radius * size)
        verdicts.append(fresh)
    # A vector has no spectrum to test, so it counts as trained if most of the weights do.
    votes = zip(verdicts, parameters.numels, strict=True)
    mostly = sum(numel if fresh else -numel for fresh, numel in votes if fresh is not None) > 0
    pairs = zip(radii, verdicts, strict=True)
    return [Scale(radius, mostly if fresh is None else fresh) for radius, fresh in pairs]


def looks_random(matrix: Tensor) -> bool:
    """Whether the top singular value is no larger than independent entries would make it.

    That is rms × (√m + √n), up to Tracy and Widom's fluctuations. Training leaves larger ones.
    """
    centred, (m, n) = matrix - matrix.mean(), matrix.shape
    if not (rms := float(centred.square().mean().sqrt())):
        return True
    centred /= rms
    vector = centred[centred.square().sum(1).argmax()]
    for _ in range(_POWER_STEPS):
        vector = centred.mv(vector / vector.norm()) @ centred
    edge = math.sqrt(m) + math.sqrt(n)
    fluctuation = (m**-0.5 + n**-0.5) ** (1 / 3) / 2
    return math.sqrt(float(torch.linalg.vector_norm(vector))) < edge + 4 * fluctuation
