"""The Lanczos process, and the randomized test for negative curvature built on it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.linalg import Array, Matvec
from torchsosp.linalg.basis import Basis, norm


class Lanczos:
    """Tridiagonalization of a symmetric operator on the Krylov space of `start`.

    Args:
        matvec: the operator's product with a flat tensor.
        start: the first direction. A zero vector spans the empty space.
        max_vectors: how many vectors are stored and reorthogonalized against (default: all).
            Later ones come from the three-term recurrence, and are recomputed when needed.
        breakdown: the space counts as invariant once the new part of a product is at most this
            many rounding errors of that product.
    """

    def __init__(
        self, matvec: Matvec, start: Tensor, max_vectors: int | None = None, breakdown: float = 4.0
    ) -> None:
        length = norm(start)
        self.dimension = start.numel()
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []  # the last entry couples to the next vector
        self.products = 0
        self.exhausted = length == 0
        self._matvec = matvec
        self._max_vectors = self.dimension if max_vectors is None else max(1, max_vectors)
        self._basis = Basis(start, 16 if max_vectors is None else max_vectors)
        self._breakdown = breakdown * torch.finfo(start.dtype).eps
        self._previous = self._current = self._first_unstored = start / (length or 1.0)
        self._pivots: dict[float, tuple[int, float, float]] = {}

    @property
    def size(self) -> int:
        """The dimension of the Krylov space so far."""
        return len(self.diagonal)

    def extend(self) -> bool:
        """Spend one product on one more dimension. False if the space was already invariant."""
        if self.exhausted:
            return False
        last = self.off_diagonal[-1] if self.size else 0.0
        if self.size < self._max_vectors:
            self._basis.append(self._current)
            self.products += 1
            coordinates, remainder = self._basis.split(self._matvec(self._current))
            alpha = float(coordinates[-1])
        else:
            alpha, remainder = self._recur(self._previous, self._current, last)
        beta = norm(remainder)
        if not math.isfinite(alpha + beta):
            raise FloatingPointError("A matrix-vector product is NaN or infinite.")
        complete = self._basis.size == self.dimension
        self.diagonal.append(alpha)
        self.off_diagonal.append(0.0 if complete else beta)
        self.exhausted = complete or beta <= self._breakdown * math.hypot(alpha, last)
        self._previous, self._current = self._current, remainder / (beta or 1.0)
        if self.size == self._max_vectors:
            self._first_unstored = self._current
        return True

    def spectrum(self) -> tuple[Array, Array]:
        """Ascending Ritz values, and their vectors' coordinates in the basis as rows."""
        matrix = np.diag(np.array(self.diagonal))
        below = np.arange(1, self.size)
        matrix[below, below - 1] = self.off_diagonal[:-1]
        values, columns = np.linalg.eigh(matrix)
        return values, columns.T

    def combine(self, coordinates: Array) -> Tensor:
        """Combinations of the Lanczos vectors. Each one that was not stored costs a product."""
        stored = self._basis.size
        total = self._basis.combine(coordinates[..., :stored])
        if coordinates.shape[-1] <= stored:
            return total
        weights = torch.from_numpy(coordinates.copy()).to(total)
        previous, current = self._basis.rows[-1], self._first_unstored
        for index in range(stored, coordinates.shape[-1]):
            if index > stored:
                _, remainder = self._recur(previous, current, self.off_diagonal[index - 2])
                previous, current = current, remainder / self.off_diagonal[index - 1]
            total.addcmul_(weights[..., index, None], current)
        return total

    def refine(self, accuracy: float, max_size: int) -> tuple[float, Array]:
        """Extend until the lowest Ritz pair has this relative residual; return the pair."""
        while True:
            values, coordinates = self.spectrum()
            residual = self.off_diagonal[-1] * abs(coordinates[0, -1])
            if self.exhausted or self.size >= max_size or residual <= accuracy * abs(values[0]):
                return float(values[0]), coordinates[0]
            for _ in range(min(1 + self.size // 8, max_size - self.size)):
                self.extend()

    def miss_probability(self, floor: float) -> float:
        """The risk in claiming that no eigenvalue is below `floor`; infinite if a Ritz value is.

        The next Lanczos vector is p(H) start, for a polynomial p whose roots are the Ritz values.
        It has unit length, so an eigenvector u below `floor` has |u'start| <= 1 / |p(floor)|. For
        a start uniform on the sphere, |u'start| <= t has probability at most t sqrt(2n / pi).
        That event does not depend on the iteration, so the caller may stop whenever it likes,
        and the argument needs neither the norm of H nor orthogonal vectors.
        """
        # |p(floor)| is the product of the pivots of T - floor I over that of the off-diagonal.
        done, pivot, log_overlap = self._pivots.get(floor, (0, 1.0, 0.0))
        for index in range(done, self.size):
            if pivot <= 0:
                break
            last, beta = self.off_diagonal[index - 1] if index else 0.0, self.off_diagonal[index]
            pivot = self.diagonal[index] - floor - last * (last / pivot)
            if pivot > 0:
                log_overlap += math.log(beta) - math.log(pivot) if beta else -math.inf
        self._pivots[floor] = (self.size, pivot, log_overlap)
        if pivot <= 0:
            return math.inf
        return math.exp(min(0.0, log_overlap + math.log(2 * self.dimension / math.pi) / 2))

    def spectrum_is_above(self, floor: float, risk: float, max_size: int) -> bool:
        """Whether this is shown within `max_size` products, from a start that was random."""
        while risk < self.miss_probability(floor) < math.inf:
            if self.size >= max_size or not self.extend():
                break
        return self.miss_probability(floor) <= risk

    def _recur(self, previous: Tensor, current: Tensor, last: float) -> tuple[float, Tensor]:
        self.products += 1
        remainder = torch.sub(self._matvec(current), previous, alpha=last)
        alpha = float(current @ remainder)
        return alpha, remainder.sub_(current, alpha=alpha)


class Eigenpair(NamedTuple):
    """What `lowest_eigenpair` found.

    Attributes:
        value: the lowest curvature seen, an upper bound on the lowest eigenvalue.
        vector: a unit direction with that curvature. When `value` is above the threshold, no
            second pass is spent on it, and it is only the best among the stored vectors.
        certified: whether the lowest eigenvalue is at least `-tolerance`.
        products: how many products were used.
        failure_probability: a bound on the chance of a false certificate; 1 if there is none.
    """

    value: float
    vector: Tensor
    certified: bool
    products: int
    failure_probability: float


def lowest_eigenpair(
    matvec: Matvec,
    start: Tensor,
    tolerance: float,
    failure_probability: float = 1e-6,
    max_products: int = 1000,
    max_vectors: int = 64,
    *,
    threshold: float | None = None,
) -> Eigenpair:
    """Find curvature of at most `-threshold`, or certify that none is below `-tolerance`.

    This is the minimum eigenvalue oracle (Algorithm 4) of He, Lu and Pong, with the stopping rule
    of `Lanczos.miss_probability` in place of their worst-case count. It does neither when the
    budget ends first, or when rounding in the products is too coarse to resolve `tolerance`.

    Args:
        matvec: the product with a symmetric operator.
        start: a standard normal vector, drawn independently of the operator.
        tolerance: the negative curvature that may be ignored.
        failure_probability: the accepted chance of a false certificate.
        max_products: the budget. A direction found past `max_vectors` costs as many again.
        max_vectors: how many vectors are stored.
        threshold: between 0 and `tolerance` (default: `tolerance / 2`).
    """
    threshold = tolerance / 2 if threshold is None else threshold
    if not 0 <= threshold <= tolerance:
        raise ValueError(f"Need 0 <= threshold <= tolerance, got {threshold} and {tolerance}.")
    # A tiny remainder may be the trace of a hidden eigenvector, so only zero ends the process.
    lanczos = Lanczos(matvec, start, min(max_vectors, max_products), breakdown=0.0)
    if not lanczos.extend():
        raise ValueError("The start vector is zero: pass a standard normal one.")
    while lanczos.miss_probability(-threshold) < math.inf:
        risk = lanczos.miss_probability(-tolerance)
        if risk <= failure_probability or lanczos.size >= max_products or not lanczos.extend():
            values, coordinates = lanczos.spectrum()
            rounding = torch.finfo(start.dtype).eps * float(np.abs(values).max())
            certified = bool(risk <= failure_probability and values[0] - rounding >= -tolerance)
            vector = lanczos.combine(coordinates[0, :max_vectors])
            # The bound is what was promised beforehand; the last risk depends on when it stopped.
            promised = failure_probability if risk else 0.0
            return Eigenpair(
                float(values[0]),
                vector / (norm(vector) or 1.0),
                certified,
                lanczos.products,
                promised if certified else 1.0,
            )
    value, lowest = lanczos.refine(0.01, min(max_products, 2 * lanczos.size + 20))
    vector = lanczos.combine(lowest)
    vector = vector / norm(vector)
    products = lanczos.products
    if lanczos.size > max_vectors:
        # Without orthogonality the Ritz value need not be this vector's curvature.
        value, products = float(vector @ matvec(vector)), products + 1
    return Eigenpair(value, vector, False, products, 1.0)


def estimate_norm(matvec: Matvec, start: Tensor) -> float:
    """The largest Ritz value of five steps in magnitude, plus the residual that remains."""
    lanczos = Lanczos(matvec, start)
    for _ in range(5):
        lanczos.extend()
    return float(np.abs(lanczos.spectrum()[0]).max()) + lanczos.off_diagonal[-1]


def iteration_bound(
    matvec: Matvec, start: Tensor, tolerance: float, failure_probability: float
) -> int:
    """The oracle's worst case, by Kuczyński and Woźniakowski, with the norm of H estimated."""
    size, ratio = len(start), estimate_norm(matvec, start) / tolerance
    return min(size, 1 + math.ceil(math.log(2.75 * size / failure_probability**2) * ratio**0.5 / 2))
