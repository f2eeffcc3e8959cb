"""The way out of a saddle, from Hessian products on minibatches."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsosp._state import Stateful, declare
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm as length
from torchsosp.linalg.lanczos import Lanczos
from torchsosp.minibatch.tuning import Tuning

_FRESH = 0.1  # the random part of a search that starts from the last one
_LARGE = 2**20  # beyond this many parameters no Lanczos basis is stored


class SaddleSearch(Stateful):
    """Looks for negative curvature. One batch's is mostly noise, so the next must confirm it.

    Attributes:
        lowest: the lowest curvature found.
        candidate: its direction. It lies in the Hessian's range, so unused entries are 0.
        pending: whether it awaits confirmation.
    """

    _saved = declare("lowest candidate pending")

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self.lowest, self.pending = 0.0, False
        self.candidate: Tensor | None = None

    def advance(self, problem: Problem, hessian: Matvec, movable: Tensor | None) -> Tensor | None:
        """Search, or test the last search's candidate. Returns a direction that is confirmed."""
        masked = hessian if movable is None else lambda v: hessian(v * movable).mul_(movable)
        parameters = problem.parameters
        if self.pending:
            return self._confirmed(parameters, masked)
        self._search(problem, lambda whole: parameters.whole(masked(parameters.own(whole))))
        return None

    @staticmethod
    def add_escape(
        parameters: FlatParameters, moves: list[Tensor], direction: Tensor, rates: Sequence[float]
    ) -> None:
        """The cubic model's hard case: a step of the usual size along `direction`, not uphill.

        One is enough, as the preconditioner then amplifies the small gradient that appears.
        """
        escape, shards = parameters.split(direction), parameters.shards
        products = [(a * b).sum() for a, b in zip(moves, escape, strict=True)]
        agreement = float(shards.total(torch.stack(products).sum()))
        largest = float(shards.peaks([direction]))
        for move, piece, rate in zip(moves, escape, rates, strict=True):
            move.add_(piece, alpha=math.copysign(rate / largest, agreement))

    def _search(self, problem: Problem, hessian: Matvec) -> None:
        parameters = problem.parameters
        size, products = sum(parameters.numels), self._tuning.products
        start = hessian(problem.random(size))
        if not (found := length(start)):
            return
        start /= found
        if self.candidate is not None:
            start.mul_(_FRESH).add_(parameters.whole(self.candidate))  # go on from the last search
        lowest = _by_descent if size > _LARGE else _by_lanczos
        self.lowest, direction = lowest(hessian, start, products)
        self.pending = self.lowest < -(parameters.epsilon**0.5) * found / math.sqrt(size)
        self.candidate = parameters.own(direction) if self.pending or size <= _LARGE else None

    def _confirmed(self, parameters: FlatParameters, hessian: Matvec) -> Tensor | None:
        """The candidate, if its curvature is negative on this batch too."""
        candidate, self.candidate, self.pending = self.candidate, None, False
        assert candidate is not None
        self.lowest = float(parameters.shards.total(candidate.dot(hessian(candidate))))
        return candidate if self.lowest < 0 else None


def _by_lanczos(hessian: Matvec, start: Tensor, products: int) -> tuple[float, Tensor]:
    lanczos = Lanczos(hessian, start, products)
    for _ in range(products):
        lanczos.extend()
    values, coordinates = lanczos.spectrum()
    return float(values[0]), lanczos.combine(coordinates[0])


def _by_descent(hessian: Matvec, unit: Tensor, products: int) -> tuple[float, Tensor]:
    """Steepest descent on the Rayleigh quotient, in the memory of three vectors."""
    residual = hessian(unit.div_(length(unit)))
    lowest = float(unit.dot(residual))
    residual.sub_(unit, alpha=lowest)
    for _ in range(products - 1):
        coupling = length(residual)
        if coupling <= torch.finfo(unit.dtype).eps ** 0.5 * abs(lowest):
            break
        image = hessian(residual.div_(coupling))
        across = float(residual.dot(image))
        values, columns = np.linalg.eigh([[lowest, coupling], [coupling, across]])
        lowest, (kept, added) = float(values[0]), columns[:, 0].tolist()
        image.sub_(unit, alpha=coupling).sub_(residual, alpha=across).mul_(added)
        unit.mul_(kept).add_(residual, alpha=added)
        residual = image
    return lowest, unit
