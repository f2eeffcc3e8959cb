"""The constraints to first order, in units in which every gradient has unit length."""

import torch
from scipy import sparse
from torch import Tensor

from torchsosp.autodiff.evaluation import Evaluation
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg import to_array
from torchsosp.linalg.linear_map import DenseMap, Face, LinearMap, ProductMap
from torchsosp.linalg.qp import Projection, solve_projection
from torchsosp.linalg.row_norms import estimated_row_norms
from torchsosp.linalg.sparse_map import SparseMap, as_tensor
from torchsosp.sets.geometry import RegionNorm

# The Jacobian is stored if it has very few rows, or is cheap both to hold and to factor.
_FEW_ROWS = 4
_DENSE_ROWS = 400
_DENSE_NUMBERS = 2**21
_SPARSE_ROWS, _SPARSE_COLUMNS = 64, 300  # beyond these, looking for sparsity pays
# Unlike the small seeds of users, whose random parameters the probes must not repeat.
_SEED = 0x5EED_C0DE


class Linearization:
    """Constraint values and Jacobian at one point, each row divided by its gradient's length.

    A scaled value is a distance in the parameters, and a scaled multiplier is a share of the
    loss's gradient, whatever the constraint's units. Entries that were not seen are zero rows.
    Matrices are in their own eigenbases, and steps in the coordinates of `norm`.

    Args:
        problem: gives the layout and the precision.
        evaluation: the point.
        max_iterations: the budget of pairs of Jacobian products, when it is too large to store.
        seed: for the random vectors, which leave the problem's own stream alone.
        norm: of the sets (default: Euclidean).

    Attributes:
        jacobian: the scaled Jacobian.
        values: the scaled values.
        lengths: the divisors: exact if the Jacobian is stored, and otherwise random estimates.
        dense: whether it is stored.
    """

    def __init__(
        self,
        problem: Problem,
        evaluation: Evaluation,
        max_iterations: int = 20_000,
        seed: int = 0,
        norm: RegionNorm | None = None,
    ) -> None:
        self.layout, self.evaluation = problem.layout, evaluation
        self.epsilon = problem.parameters.epsilon
        self.norm = norm or RegionNorm()
        self.frame = self.layout.frame(evaluation.strict)
        self.seen = evaluation.weight > 0
        point, count = evaluation.point, len(evaluation.values)
        self._generator = torch.Generator(point.device).manual_seed(_SEED + seed)
        self.dense = count <= _FEW_ROWS or (
            count <= _DENSE_ROWS and count * len(point) <= _DENSE_NUMBERS
        )
        large = count > _SPARSE_ROWS and len(point) > _SPARSE_COLUMNS
        plain = problem.region.only_bounds and not (self.layout.matrices or problem.fallback.active)
        matrix = problem.structure.jacobian(evaluation) if large and plain else None
        if matrix is not None:
            self.jacobian = self._sparse(matrix)
        else:
            self.jacobian = self._stored() if self.dense else self._implicit(max_iterations)
        self.values = self.seen * self.frame.diagonalized / self.lengths

    def random(self) -> Tensor:
        """A standard normal vector in the parameters' space."""
        return torch.empty_like(self.evaluation.point).normal_(generator=self._generator)

    def project(self, gradient: Tensor, values: Tensor, start: Tensor | None = None) -> Projection:
        """min g'd + |d|²/2 under the linearized constraints; the rest is in scaled units."""
        gradient = gradient.to(self.values)
        face_at = self._face if self.layout.matrices else None
        return solve_projection(
            gradient, values, self.jacobian, self.layout.project, start, face_at
        )

    def forces(self, multipliers: Tensor) -> Tensor:
        return self.frame.into(multipliers) * self.seen * self.lengths

    def multipliers(self, forces: Tensor) -> Tensor:
        return self.frame.back((self.seen * forces / self.lengths).to(self.evaluation.values))

    def resolution(self) -> Tensor:
        """How far each scaled value moves when the parameters are rounded."""
        point = self.evaluation.point.to(self.values)
        if not len(self.values):
            return self.values
        # Errors that all scale the point, or that have random signs: neither exceeds |A| |x|.
        change = self.jacobian.apply(point).abs()
        for _ in range(4):
            change = change.maximum(self.jacobian.apply(point * self.random().sign()).abs())
        return self.epsilon * change

    def _face(self, shifted: Tensor) -> Face:
        frame = self.layout.frame(shifted)
        spectrum = frame.diagonalized
        sizes = frame.paired(spectrum.abs(), torch.add).clamp_min(torch.finfo(shifted.dtype).tiny)
        slopes = frame.paired(spectrum.clamp_min(0), torch.add) / sizes
        return Face(spectrum > 0, frame.weighing(slopes.where(~self.layout.equality, 1).sqrt()))

    def _stored(self) -> LinearMap:
        matrix = (
            self.frame.into(self.norm.pull(self.evaluation.jacobian()).T).T * self.seen[:, None]
        )
        if matrix.device.type != "mps":
            matrix = matrix.double()
        self.lengths = _divisors(self.layout.pooled(torch.linalg.vector_norm(matrix, dim=1)))
        return DenseMap(matrix.div_(self.lengths[:, None]), self.epsilon)

    def _sparse(self, matrix: sparse.csr_array) -> LinearMap:
        columns = to_array(self.norm.pull(torch.ones_like(self.evaluation.point)))
        matrix = sparse.csr_array(
            sparse.diags(to_array(self.seen)) @ matrix @ sparse.diags(columns)
        )
        lengths = as_tensor(matrix.power(2).sum(1).ravel() ** 0.5, self.evaluation.values)
        self.lengths = _divisors(lengths)
        return SparseMap((sparse.diags(1 / to_array(self.lengths)) @ matrix).tocsr(), self.epsilon)

    def _implicit(self, max_iterations: int) -> LinearMap:
        evaluation, norm, frame = self.evaluation, self.norm, self.frame
        lengths = estimated_row_norms(lambda v: evaluation.jvp(norm.push(v)), self.random)
        self.lengths = _divisors(self.layout.pooled(lengths))
        factors = self.seen / self.lengths
        return ProductMap(
            lambda direction: factors * frame.into(evaluation.jvp(norm.push(direction))),
            lambda multipliers: norm.pull(evaluation.vjp(frame.back(factors * multipliers))),
            self.epsilon,
            max_iterations,
        )


def _divisors(lengths: Tensor) -> Tensor:
    return torch.where(lengths >= torch.finfo(lengths.dtype).tiny, lengths, 1.0)
