"""Small networks under constraints, to be trained on minibatches."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from problems.instance import mlp
from torchsosp.problems import datasets
from torchsosp.problems.minibatch import InputConvex, convex_costs

_mnist, _adult = cache(datasets.mnist), cache(datasets.adult)


class Measurement(NamedTuple):
    loss: Tensor
    values: Tensor  # of the constraints, as a vector
    weight: Tensor | None  # the samples behind each value; None if it needs no data


@dataclass
class Task:
    model: nn.Module
    rows: int
    equality: bool  # otherwise the values are at most 0
    measure: Callable[[Tensor | slice], Measurement]  # on these rows of the data
    non_negative: tuple[Tensor, ...] = ()  # the parameters whose entries are at least 0


def parity(seed: int) -> Task:
    """Adult: each group's mean score stays within 0.01 of the overall mean."""
    features, income, groups = _adult()
    model = mlp(seed, nn.SiLU, features.shape[1], 64, 32, 1)

    def measure(rows: Tensor | slice) -> Measurement:
        logits, members = model(features[rows]).squeeze(1), groups[rows]
        scores, counts = logits.sigmoid(), members.sum(0)
        gaps = scores @ members / counts.clamp_min(1) - scores.mean()
        loss = F.binary_cross_entropy_with_logits(logits, income[rows])
        values = torch.cat([gaps, -gaps]) - 0.01
        return Measurement(loss + 5e-4 * _squared_norm(model), values, counts.repeat(2))

    return Task(model, len(features), False, measure)


def neyman_pearson(seed: int) -> Task:
    """MNIST: the least cross-entropy on class 0, with at most 0.2 on each other class."""
    images, labels = _mnist()
    model = mlp(seed, nn.Tanh, 784, 32, 10)
    classes = F.one_hot(labels).float()

    def measure(rows: Tensor | slice) -> Measurement:
        members = classes[rows]
        counts = members.sum(0)
        losses = F.cross_entropy(model(images[rows]), labels[rows], reduction="none")
        means = losses @ members / counts.clamp_min(1)
        return Measurement(means[0] + 1e-3 * _squared_norm(model), means[1:] - 0.2, counts[1:])

    return Task(model, len(images), False, measure)


def orthogonal(seed: int) -> Task:
    """MNIST: the rows of the first layer are orthonormal."""
    images, labels = _mnist()
    model = mlp(seed, nn.Tanh, 784, 32, 10)
    first, second = model.get_parameter("0.weight"), model.get_parameter("2.weight")
    row, column = torch.triu_indices(32, 32)
    eye = torch.eye(32)

    def measure(rows: Tensor | slice) -> Measurement:
        loss = F.cross_entropy(model(images[rows]), labels[rows]) + 1e-3 * second.square().sum()
        return Measurement(loss, (first @ first.T - eye)[row, column], None)

    return Task(model, len(images), True, measure)


def input_convex(seed: int) -> Task:
    """A convex fit that underestimates by at most 0.02 on average, in each of four quadrants."""
    points, costs = convex_costs()
    quadrants = F.one_hot((points[:, 0] > 0) + 2 * (points[:, 1] > 0)).float()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = InputConvex(points.shape[1], 64)

    def measure(rows: Tensor | slice) -> Measurement:
        errors, members = costs[rows] - model(points[rows]), quadrants[rows]
        counts = members.sum(0)
        shortfalls = F.softplus(errors, beta=50) @ members / counts.clamp_min(1)
        return Measurement(errors.square().mean(), shortfalls - 0.02, counts)

    return Task(model, len(points), False, measure, tuple(model.hidden))


TASKS = {
    "parity": parity,
    "neyman-pearson": neyman_pearson,
    "orthogonal": orthogonal,
    "input-convex": input_convex,
}


def _squared_norm(model: nn.Module) -> Tensor:
    return torch.stack([p.square().sum() for p in model.parameters()]).sum()
