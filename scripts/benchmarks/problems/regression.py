"""Section 5 of He, Lu and Pong's Newton-CG based AL paper. The quality is the objective."""

from __future__ import annotations

from torch import Tensor

from problems.instance import Instance, Sampler, filled
from torchsosp.constraints.modules import Equality


def robust_regression(size: int, samples: int, regularization: float, seed: int) -> Instance:
    """Problem (38), from the vector of ones."""
    return _regression(filled(1.0, size), samples, regularization, seed)


def spherical_regression(size: int, samples: int, regularization: float, seed: int) -> Instance:
    """Problem (39): the same on the unit sphere."""
    x = filled(size**-0.5, size)
    instance = _regression(x, samples, regularization, seed)
    instance.constraints.append(Equality(lambda: x @ x - 1))
    return instance


def _regression(x: Tensor, samples: int, regularization: float, seed: int) -> Instance:
    random = Sampler(seed)
    inputs, targets = random.normal(samples, len(x)), 2 * samples * random.normal(samples)

    def loss() -> Tensor:
        squares = (inputs @ x - targets).square()
        return (squares / (1 + squares)).sum() + regularization * x.pow(4).sum()

    return Instance([x], loss, [], lambda: loss().item())
