"""Section 7 of Wang's paper on cubic-regularized primal-dual methods. The quality is the loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from problems.instance import Instance, Sampler, filled
from torchsosp.constraints.modules import Inequality
from torchsosp.linalg.symmetric import symmetrized
from torchsosp.problems import datasets
from torchsosp.sets.balls import Ball
from torchsosp.sets.bounds import Box


@dataclass
class SampledInstance(Instance):
    batch: Callable[[int], Callable[[], Tensor]]  # a closure on that many fresh samples
    violation: Callable[[], float]  # summed over the constraints, on all the data


def quadratically_constrained(
    size: int, constraints: int, samples: int, seed: int, outputs: int = 5
) -> SampledInstance:
    """Problem (7.1), whose least loss is 0, with every constraint active there.

    The paper leaves open the start (here 0), the number p of `outputs`, and the law of the random
    part of Q (here uniform on [-1, 1], like the diagonal part).
    """
    random = Sampler(seed)
    sensing, solution = random.normal(samples, outputs, size), random.uniform(size)
    dense = symmetrized(2 * random.uniform(constraints, size, size) - 1)
    quadratic = dense + torch.diag_embed(2 * random.uniform(constraints, size) - 1)
    linear = 0.1 + random.uniform(constraints, size)

    def left_side(point: Tensor) -> Tensor:
        return (quadratic @ point / 2 + linear) @ point

    observed, bounds, x = sensing @ solution, left_side(solution), filled(0.0, size)

    def loss(rows: Tensor | slice = slice(None)) -> Tensor:
        return ((sensing[rows] @ x - observed[rows]).square().sum(1) / 2).log1p().mean()

    return SampledInstance(
        [x],
        loss,
        [Box(x, -10, 10), Inequality(lambda: left_side(x) - bounds, name="quadratic")],
        quality=lambda: loss().item(),
        batch=lambda count: partial(loss, (samples * random.uniform(count)).long()),
        violation=lambda: (left_side(x) - bounds).relu().sum().item(),
    )


def multiclass_neyman_pearson(seed: int) -> SampledInstance:
    """Problem (7.2) on MNIST, from 0. A sample is one image of each digit.

    The constraint on class k compares x_k with the other x_l, where the paper misprints x_1.
    """
    random, images = Sampler(seed), _images_by_digit()
    classes, rows, pixels = images.shape
    weights, others = filled(0.0, classes, pixels), Inequality(name="other_digits")
    bound = (classes - 1) / 2

    def by_class(chosen: Tensor) -> Tensor:
        scores = chosen @ weights.T
        own = scores.diagonal(dim1=0, dim2=2).T.unsqueeze(2)
        return (scores - own).sigmoid().sum(2).mean(1) - 0.5  # 0.5 is the term with l = k

    def loss(chosen: Tensor = images) -> Tensor:
        losses = by_class(chosen)
        others(losses[1:] - bound)
        return losses[0]

    return SampledInstance(
        [weights],
        loss,
        [Ball(weights, 0.3, dim=1), others],
        quality=lambda: by_class(images)[0].item(),
        batch=lambda count: partial(loss, images[:, (rows * random.uniform(count)).long()]),
        violation=lambda: (by_class(images)[1:] - bound).relu().sum().item(),
    )


@cache
def _images_by_digit() -> Tensor:
    images, labels = datasets.mnist()
    return torch.stack([images[labels == digit] for digit in range(10)]).double()
