"""Minimizers of the cubic model  g's + s'Hs / 2 + (cubic_weight / 6) |s|^3.

A step s is the global minimizer exactly if the model's gradient vanishes at s, and no eigenvalue
of H is below −cubic_weight |s| / 2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.linalg import Array, Matvec, to_array
from torchsosp.linalg.basis import Basis, norm
from torchsosp.linalg.lanczos import Lanczos
from torchsosp.linalg.secular import solve_secular
from torchsosp.linalg.symmetric import eigh

# The accepted chance that a random vector fails to reveal an eigenvalue below a given floor.
FAILURE_PROBABILITY = 1e-3


class CubicStep(NamedTuple):
    """A step, the cubic model's decrease along it, and `shift = cubic_weight |step| / 2`."""

    step: Tensor
    decrease: float
    shift: float


def model_residual(product: Matvec, gradient: Tensor, cubic_weight: float, step: Tensor) -> float:
    """The length of the model's gradient at `step`, plus the rounding error of that sum."""
    residual = torch.add(gradient + product(step), step, alpha=cubic_weight * norm(step) / 2)
    return norm(residual) + torch.finfo(gradient.dtype).eps * norm(gradient)


class DenseCubic:
    """The model for an explicit Hessian: one eigendecomposition serves every weight."""

    def __init__(self, hessian: Tensor, gradient: Tensor) -> None:
        matrix = hessian.detach().cpu().double()
        if not bool(matrix.isfinite().all()):
            raise FloatingPointError("The cubic model's Hessian is NaN or infinite.")
        values, self._vectors = eigh((matrix + matrix.T) / 2)
        self._values = to_array(values)
        self._like = gradient
        self._gradient = self._coordinates(gradient)

    @property
    def min_curvature(self) -> float:
        """The lowest eigenvalue."""
        return float(self._values.min(initial=math.inf))

    def solve(self, cubic_weight: float) -> CubicStep:
        """The global minimizer."""
        step, decrease, shift = solve_secular(self._values, self._gradient, cubic_weight)
        return CubicStep(self._combine(step), decrease, shift)

    def solve_shifted(self, rhs: Tensor, shift: float) -> Tensor:
        """(H + shift I)^-1 rhs, leaving out directions in which the matrix is singular."""
        return self._combine(_divide_shifted(self._coordinates(rhs), self._values, shift))

    def _coordinates(self, vector: Tensor) -> Array:
        return to_array(vector.detach().cpu().double() @ self._vectors)

    def _combine(self, coordinates: Array) -> Tensor:
        return (self._vectors @ torch.from_numpy(coordinates)).to(self._like)


class KrylovCubic:
    """The model on a Krylov space that grows on demand and is kept when the weight changes.

    Args:
        matvec: the product with H.
        gradient: g, which may be zero.
        random_vector: a standard normal vector. The gradient's own space misses the hard case,
            so a second Lanczos process from this vector looks for curvature below `-shift`, and
            what it finds joins the space. Without it a zero gradient gives a zero step.
        relative_tolerance: the space grows until the model's gradient is at most this fraction
            of max(|g|, shift |s|).
        max_size: the most products spent on each of the two processes, apart from one for each
            direction that joins.
    """

    def __init__(
        self,
        matvec: Matvec,
        gradient: Tensor,
        random_vector: Tensor | None = None,
        relative_tolerance: float = 1e-2,
        max_size: int = 100,
    ) -> None:
        if max_size < 1:
            raise ValueError(f"max_size must be at least 1, got {max_size}.")
        self._matvec = matvec
        self._epsilon = torch.finfo(gradient.dtype).eps
        self._tolerance = max(relative_tolerance, self._epsilon)
        self._max_size = max_size
        self._probe = None if random_vector is None else Lanczos(matvec, random_vector)
        self._probed = 0  # the probe's size when it last gave a direction
        # Band Lanczos: column j holds the coordinates of H times row j of the basis. The rows
        # past `size` still wait for their product, and carry the residual.
        self._basis = Basis(gradient)
        self._columns = np.zeros((16, 16))
        self.size = 0
        self._values: Array = np.zeros(0)
        self._vectors: Array = np.zeros((0, 0))
        self._gradient_norm = norm(gradient)
        self._absorb(gradient)

    @property
    def min_curvature(self) -> float:
        """The lowest Ritz value so far, an upper bound on the lowest eigenvalue (0 if none)."""
        self._start()
        values = list(self._values[:1])
        if self._probe is not None and self._probe.size:
            values.append(self._probe.spectrum()[0][0])
        return float(min(values, default=0.0))

    def solve(
        self, cubic_weight: float, allowed: Callable[[float], float] | None = None
    ) -> CubicStep:
        """The global minimizer on the space, after growing it as far as this weight needs.

        `allowed` takes the step's length, and gives a residual that is small enough too.
        """
        self._start()
        while True:
            gradient = self._gradient_norm * self._vectors[:1].reshape(-1)
            step, decrease, shift = solve_secular(self._values, gradient, cubic_weight)
            coordinates = self._vectors @ step
            waiting = self._columns[self.size : self._basis.size, : self.size]
            residual = math.hypot(*(waiting @ coordinates))
            scale = max(self._gradient_norm, shift * (2 * shift / cubic_weight))
            enough = max(
                self._tolerance * scale, allowed(2 * shift / cubic_weight) if allowed else 0
            )
            if residual > enough and self.size < self._max_size:
                # Growing by a fraction keeps the eigendecompositions cheaper than the products.
                self._grow(min(1 + self.size // 6, self._max_size - self.size))
            elif not self._add_hidden_curvature(shift):
                return CubicStep(self._basis.combine(coordinates), decrease, shift)

    def solve_shifted(self, rhs: Tensor, shift: float) -> Tensor:
        """(H + shift I)^-1 rhs within the present space; the part of rhs outside is dropped."""
        self._start()
        coordinates = to_array(self._basis.rows[: self.size] @ rhs) @ self._vectors
        solution = _divide_shifted(coordinates, self._values, shift)
        return self._basis.combine(self._vectors @ solution)

    def spectrum_is_above(self, floor: float) -> bool:
        """Whether the process from `random_vector` shows that no eigenvalue is below `floor`."""
        if self._probe is None:
            return False
        return self._probe.spectrum_is_above(floor, FAILURE_PROBABILITY, self._max_size)

    def _start(self) -> None:
        if self.size == 0:
            self._grow(1)

    def _absorb(self, vector: Tensor) -> Array:
        """Add the vector's new part to the basis; return its coordinates there."""
        inside, remainder = self._basis.split(vector)
        coordinates, length = to_array(inside), norm(remainder)
        if not math.isfinite(length):
            raise FloatingPointError("The cubic model's gradient or Hessian is NaN or infinite.")
        rounding = 4 * self._epsilon * math.hypot(*coordinates)
        if length <= rounding or self._basis.size == vector.numel():
            return coordinates
        self._basis.append(remainder / length)
        if self._basis.size > len(self._columns):
            self._columns = np.pad(self._columns, (0, len(self._columns)))
        return np.append(coordinates, length)

    def _grow(self, count: int) -> None:
        for _ in range(count):
            if self.size == self._basis.size:
                break
            column = self._absorb(self._matvec(self._basis.rows[self.size].clone()))
            self._columns[: len(column), self.size] = column
            self.size += 1
        self._values, self._vectors = np.linalg.eigh(self._columns[: self.size, : self.size])

    def _add_hidden_curvature(self, shift: float) -> bool:
        """Add a direction whose curvature shows that the step is not a global minimizer."""
        probe, floor = self._probe, -shift * (1 + self._tolerance)
        if probe is None or self.spectrum_is_above(floor):
            return False
        if probe.miss_probability(floor) < math.inf or probe.size == self._probed:
            return False
        _, coordinates = probe.refine(self._tolerance, self._max_size)
        self._probed = probe.size
        self._absorb(probe.combine(coordinates))
        self._grow(self._basis.size - self.size)
        return True


def _divide_shifted(coordinates: Array, values: Array, shift: float) -> Array:
    shifted = values + shift
    regular = np.abs(shifted) > 1e-14 * abs(shift)
    return np.where(regular, coordinates, 0.0) / np.where(regular, shifted, 1.0)
