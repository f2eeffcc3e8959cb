"""Minimizers of the cubic model  g's + s'Hs / 2 + (cubic_weight / 6) |s|^3."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsosp.linalg import Array, Matvec, to_array
from torchsosp.linalg.basis import Basis, norm
from torchsosp.linalg.lanczos import Lanczos, estimate_norm
from torchsosp.linalg.secular import solve_secular
from torchsosp.linalg.symmetric import eigh

# The accepted chance that a random vector fails to reveal a hard case.
_HARD_CASE_RISK = 1e-3


class CubicStep(NamedTuple):
    """A step, the cubic model's decrease along it, and `shift = cubic_weight |step| / 2`."""

    step: Tensor
    decrease: float
    shift: float


def solve_diagonal_cubic(
    eigenvalues: Tensor | Array, gradient: Tensor | Array, cubic_weight: float
) -> CubicStep:
    """The global minimizer for H = diag(eigenvalues), in any order, hard case included."""
    like = torch.as_tensor(gradient)
    step, decrease, shift = solve_secular(
        to_array(torch.as_tensor(eigenvalues)), to_array(like), cubic_weight
    )
    return CubicStep(torch.from_numpy(step).to(like), decrease, shift)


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

    def solve(self, cubic_weight: float) -> CubicStep:
        """The global minimizer on the space, after growing it as far as this weight needs."""
        self._start()
        while True:
            gradient = self._gradient_norm * self._vectors[:1].reshape(-1)
            step, decrease, shift = solve_secular(self._values, gradient, cubic_weight)
            coordinates = self._vectors @ step
            waiting = self._columns[self.size : self._basis.size, : self.size]
            residual = math.hypot(*(waiting @ coordinates))
            scale = max(self._gradient_norm, shift * (2 * shift / cubic_weight))
            if residual > self._tolerance * scale and self.size < self._max_size:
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
        if probe is None:
            return False
        while _HARD_CASE_RISK < probe.miss_probability(floor) < math.inf:
            if probe.size >= self._max_size or not probe.extend():
                break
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


def perturbed_gradient_descent(
    matvec: Matvec,
    gradient: Tensor,
    cubic_weight: float,
    perturbation: Tensor,
    max_iterations: int,
    *,
    accuracy: float = 1e-4,
    relative_tolerance: float = 0.0,
    hessian_norm: float | None = None,
    noise: float | None = None,
) -> CubicStep:
    """Gradient descent on the model with a slightly perturbed gradient, from a zero step.

    Algorithm 5.1 of the cubic-regularized primal-dual paper, with the perturbation's length and
    the step size of its equation (5.4). The decrease returned is that of the unperturbed model.

    Args:
        matvec: the product with H.
        gradient: g.
        cubic_weight: the paper's sigma.
        perturbation: a standard normal vector; only its direction (zeta) is used.
        max_iterations: each costs one product.
        accuracy: the error allowed in the model's value (epsilon, with sigma-bar = 1/2).
        relative_tolerance: stop once the model's gradient is this fraction of |g|. Above zero,
            the descent may stop before it has left the saddle of a hard case.
        hessian_norm: a bound on |H| (psi). Default: an estimate from five products.
        noise: the perturbation's length (gamma). Default: from `accuracy`.
    """
    if not 0 < cubic_weight < math.inf:
        raise ValueError(f"cubic_weight must be positive and finite, got {cubic_weight}.")
    bound = estimate_norm(matvec, perturbation) if hessian_norm is None else hessian_norm
    slope, step = norm(gradient), torch.zeros_like(gradient)
    if bound == 0 and slope == 0:
        return CubicStep(step, 0.0, 0.0)
    root = math.sqrt(slope * cubic_weight)
    smoothness = 3 * bound + 2 * root  # psi + sigma S
    reach = bound + math.hypot(bound, math.sqrt(2) * root)  # sigma R
    noise = cubic_weight * accuracy / (50 * smoothness) if noise is None else noise
    rate = 0.5 / max(smoothness + 2.5 * math.sqrt(noise * cubic_weight), 4 * bound + 2 * reach)
    perturbed = torch.add(gradient, perturbation, alpha=noise / (norm(perturbation) or 1.0))
    # At a saddle the slope is only the perturbation's share along one direction.
    enough = max(relative_tolerance * slope, _HARD_CASE_RISK * noise / math.sqrt(len(step)))
    product, length = step, 0.0
    for _ in range(max_iterations):
        residual = torch.add(perturbed + product, step, alpha=cubic_weight * length / 2)
        if norm(residual) <= enough:
            break
        step = torch.sub(step, residual, alpha=rate)
        product, length = matvec(step), norm(step)
    shift = cubic_weight * length / 2
    value = float(step @ (gradient + product / 2)) + shift * length * length / 3
    return CubicStep(step, -value, shift)
