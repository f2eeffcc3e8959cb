"""A sparse matrix as a `LinearMap`, with direct solves."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchsosp.linalg import Array, Matvec, to_array
from torchsosp.linalg.linear_map import Face, LinearMap
from torchsosp.linalg.saddle_point import SaddlePoint


def as_tensor(array: Array, like: Tensor) -> Tensor:
    return torch.tensor(array, dtype=like.dtype, device="cpu").to(like.device)


class SparseMap(LinearMap):
    def __init__(self, matrix: sparse.csr_array, epsilon: float) -> None:
        self.epsilon, self._matrix = epsilon, matrix
        self.max_stiffness = min(1e13, epsilon**-1.3)
        self._factored: tuple[Tensor, float, SaddlePoint] | None = None

    def apply(self, vector: Tensor) -> Tensor:
        return as_tensor(self._matrix @ to_array(vector), vector)

    def transposed(self, vector: Tensor) -> Tensor:
        return as_tensor(self._matrix.T @ to_array(vector), vector)

    def solve_stiff(self, face: Face, stiffness: float, rhs: Tensor, target: float) -> Tensor:
        system = self._system(face.rows, stiffness)
        return as_tensor(system.solve(to_array(rhs), np.zeros(int(face.rows.sum())))[0], rhs)

    def null_projector(self, rows: Tensor) -> Matvec:
        system, zeros = self._system(rows, self.max_stiffness), np.zeros(int(rows.sum()))

        def project(vector: Tensor) -> Tensor:
            # The second pass removes what the finite stiffness left of the row space.
            once, _ = system.solve(to_array(vector), zeros)
            return as_tensor(system.solve(once, zeros)[0], vector)

        return project

    def _system(self, rows: Tensor, stiffness: float) -> SaddlePoint:
        known = self._factored
        if known is None or known[1] != stiffness or not torch.equal(known[0], rows):
            chosen = self._matrix[np.flatnonzero(to_array(rows))]
            system = SaddlePoint(sparse.eye(chosen.shape[1]), chosen, 1 / stiffness)
            known = self._factored = rows, stiffness, system
        return known[2]
