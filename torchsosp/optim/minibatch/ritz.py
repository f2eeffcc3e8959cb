"""A model of the Hessian from a few Ritz pairs, kept for many steps."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchsosp._state import declare
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import Matvec
from torchsosp.linalg.basis import norm as length
from torchsosp.linalg.lanczos import Lanczos
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.optim.minibatch.direction import DirectionFinder

_PRODUCTS, _THOROUGH_PRODUCTS = 3, 12
# Beyond this many coordinates no basis is stored, and the model keeps only a confirmed direction.
_LARGE = 2**20
# Nesterov's average tolerates 13 times the curvature that a plain gradient step does.
_UNMODELLED = 0.1
_STALLED_SHARE = 0.03
_MOSTLY = 0.99


class RitzModel(DirectionFinder):
    """B, a stand-in for the whitened Hessian. A subclass says which step it leads to.

    B holds the Ritz values by magnitude, because one batch's negative curvature is mostly noise.
    The lowest Ritz vector becomes a candidate, and enters with a negative value only if the batch
    of the next refresh finds one too. On the rest of the space B is a tenth of the curvature along
    the averaged gradient, which damps the step on a sharp loss.

    Attributes:
        vectors: orthonormal rows, with curvatures `values`.
        candidate: the lowest Ritz vector as a move of the parameters, which outlives the norm.
    """

    _saved = declare("values vectors elsewhere lowest candidate")

    def __init__(self, problem: Problem) -> None:
        self.values: list[float] = []
        self.vectors = problem.parameters.zeros(0)
        self.elsewhere = 0.0
        self.lowest = 0.0
        self.candidate: Tensor | None = None
        self._large = False

    def refresh(
        self, problem: Problem, norm: DiagonalNorm, hessian: Matvec, heading: Tensor
    ) -> None:
        size = len(norm.scale)
        self._large = size > _LARGE
        stalled = length(heading * norm.scale) < _STALLED_SHARE * math.sqrt(norm.mass)
        products = _THOROUGH_PRODUCTS if stalled or size <= _THOROUGH_PRODUCTS else _PRODUCTS
        self.values, self.vectors = [], norm.scale.new_zeros(0, size)
        (self._descend if self._large else self._search)(problem, norm, hessian, products)
        self.elsewhere = 0.0
        if len(self.values) < size:
            rest = self._split(heading * norm.scale)[1]
            if remaining := length(rest):
                rest /= remaining
                self.elsewhere = _UNMODELLED * abs(self._explore(norm, hessian, rest))

    def _search(self, problem: Problem, norm: DiagonalNorm, hessian: Matvec, products: int) -> None:
        """Renew the Ritz pairs and the candidate by Lanczos's method."""
        start, confirmed = self._start(problem, norm, hessian)
        lanczos = Lanczos(hessian, start, products)
        for _ in range(products):
            lanczos.extend()
        values, coordinates = lanczos.spectrum()
        self.values, self.vectors = np.abs(values).tolist(), lanczos.combine(coordinates)
        self.lowest = float(values[0])
        self._propose(norm, self.vectors[0])
        if confirmed is not None:
            # It takes the place of the lowest Ritz vector, which grew out of it.
            self.values[0] = confirmed[0]
            self.vectors = _orthonormalized([confirmed[1], *self.vectors[1:]])

    def _descend(
        self, problem: Problem, norm: DiagonalNorm, hessian: Matvec, products: int
    ) -> None:
        """Renew the candidate by steepest descent on its curvature, which stores no basis."""
        tested, self.candidate = self.candidate, None
        unit = (
            problem.random(len(norm.scale))
            if tested is None
            else norm.whiten(tested.to(norm.scale))
        )
        unit /= length(unit) or 1.0
        image = hessian(unit)
        lowest = float(unit.dot(image))
        confirmed = lowest
        residual = image.sub_(unit, alpha=lowest)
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
        del image, residual
        self.lowest = lowest
        if lowest < 0:
            self._propose(norm, unit)
        del unit
        if tested is not None and confirmed < 0:
            self.values, self.vectors = (
                [confirmed],
                _orthonormalized([norm.whiten(tested.to(norm.scale))]),
            )

    def _propose(self, norm: DiagonalNorm, whitened: Tensor) -> None:
        """Make this the candidate. A large one saves memory: three digits tell its direction."""
        move = norm.apply(whitened)
        move /= length(move) or 1.0
        self.candidate = move.bfloat16() if self._large else move

    def realign(self, norm: DiagonalNorm, keep: bool) -> None:
        self.values = self.values if keep else []
        moves = [norm.unrotate(row) for row in self.vectors[: len(self.values)]]
        self.vectors = norm.scale.new_zeros(0, len(norm.scale))
        norm.realign()
        if moves:
            # Directions mix only with others of a similar scale, so the curvatures still hold.
            moves = [norm.rotate(move) for move in moves]
            self.vectors = _orthonormalized(moves)

    def _explore(self, norm: DiagonalNorm, hessian: Matvec, heading: Tensor) -> float:
        """The curvature along `heading`, a unit vector that is orthogonal to `vectors`."""
        return float(heading @ hessian(heading))

    def _split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        inside = self.vectors @ vector
        return inside, vector.addmv(self.vectors.T, inside, alpha=-1)

    def _slopes(self, gradient: Tensor) -> tuple[list[float], float]:
        """The gradient along `vectors`, then the length of its rest; and its whole length."""
        size = length(gradient)
        inside: list[float] = self.vectors.mv(gradient).tolist() if self.values else []
        known = math.hypot(*inside)
        if len(inside) == gradient.numel():
            return [*inside, 0.0], size
        if known > _MOSTLY * size:  # the difference of the squares would cancel
            return [*inside, length(self._split(gradient)[1])], size
        return [*inside, math.sqrt(size - known) * math.sqrt(size + known)], size

    def _combined(self, gradient: Tensor, slopes: list[float], steps: list[float]) -> Tensor:
        """The vector that has these coordinates where the gradient has `slopes`."""
        along_rest = steps[-1] / slopes[-1] if slopes[-1] else 0.0
        if not self.values:
            return gradient * along_rest
        extra = [step - along_rest * slope for step, slope in zip(steps, slopes, strict=True)]
        return gradient.addmv(self.vectors.T, gradient.new_tensor(extra[:-1]), beta=along_rest)

    def _curvatures(self, step_size: float) -> list[float]:
        # At -1 / step_size, negative curvature alone gives a step of the usual length.
        return [max(value, -1 / step_size) for value in (*self.values, self.elsewhere)]

    def _start(
        self, problem: Problem, norm: DiagonalNorm, hessian: Matvec
    ) -> tuple[Tensor, tuple[float, Tensor] | None]:
        """Lanczos's start, and the candidate with its curvature if this batch confirms it."""
        start = problem.random(len(norm.scale))
        if self.candidate is None:
            return start, None
        candidate = norm.whiten(self.candidate)
        candidate /= length(candidate) or 1.0
        curvature = float(candidate @ hessian(candidate)) if self.lowest < 0 else 0.0
        # The candidate lets the search go on where it stopped; the noise reveals the top value.
        start.mul_(0.1 / length(start)).add_(candidate)
        return start, (curvature, candidate) if curvature < 0 else None


def _orthonormalized(rows: list[Tensor]) -> Tensor:
    if len(rows) == 1:
        return rows[0][None] / (length(rows[0]) or 1.0)
    return torch.linalg.qr(torch.stack(rows).T).Q.T.contiguous()
