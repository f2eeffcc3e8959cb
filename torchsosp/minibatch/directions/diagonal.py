"""Adam's direction, with Nesterov's momentum."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsosp.minibatch.directions.direction import Averaging, Direction, State, nesterov

_CACHED = 2**16  # entries: a CPU makes all its passes over so many without waiting for memory


class Diagonal(Direction):
    name, entrywise = "diagonal", True

    def start(self, zeros: Tensor, rank: int) -> State:
        return {"momentum": zeros, "second_moment": zeros.clone()}

    def advance(self, state: State, gradient: Tensor, out: Tensor, averaging: Averaging) -> None:
        vectors = state["momentum"], state["second_moment"], gradient, out
        cut = gradient.is_cpu and gradient.numel() > _CACHED * torch.get_num_threads()
        size = _CACHED * torch.get_num_threads()
        parts = zip(*(vector.split(size) for vector in vectors), strict=True) if cut else [vectors]
        for momentum, second_moment, part, target in parts:
            scale = inverse_deviation(second_moment, part, averaging)
            torch.mul(nesterov(momentum, part, averaging), scale, out=target)


def inverse_deviation(second_moment: Tensor, gradient: Tensor, averaging: Averaging) -> Tensor:
    """Update the mean square in place, and return 1 over its damped root."""
    second_moment.lerp_(gradient * gradient, averaging.gain(averaging.betas[1]))
    return (second_moment + averaging.damping).rsqrt_()
