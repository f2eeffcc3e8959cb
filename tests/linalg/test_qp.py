import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsosp.linalg.linear_map import DenseMap, ProductMap
from torchsosp.linalg.qp import solve_projection

quick = settings(derandomize=True, deadline=None, max_examples=50, database=None)
seeds = st.integers(0, 2**31)
EPSILON = torch.finfo(torch.float64).eps


def as_map(matrix, dense, budget=100_000):
    return (
        DenseMap(matrix, EPSILON) if dense else ProductMap(matrix.mv, matrix.T.mv, EPSILON, budget)
    )


def unit_rows(rng, count, size, rank):
    matrix = rng.normal(size=(count, rank)) @ rng.normal(size=(rank, size))
    return torch.from_numpy(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))


@quick
@given(seeds, st.integers(1, 25), st.integers(1, 15), st.integers(1, 15), st.booleans())
def test_recovers_a_planted_solution_with_any_rank(seed, count, size, rank, dense):
    rng = np.random.default_rng(seed)
    matrix = unit_rows(rng, count, size, rank)
    # Equality, inequality with a force, inequality that only touches, slack inequality.
    kind = torch.from_numpy(rng.integers(0, 4, count))
    draws, step = torch.from_numpy(rng.normal(size=count)), torch.from_numpy(rng.normal(size=size))
    multipliers = torch.where(kind == 0, draws, draws.abs() * (kind == 1))
    values = -matrix @ step - draws.abs() * (kind == 3)
    gradient = -step - multipliers @ matrix
    found = solve_projection(
        gradient, values, as_map(matrix, dense), lambda y: torch.where(kind > 0, y.relu(), y)
    )
    torch.testing.assert_close(found.step, step, atol=1e-9, rtol=0)
    assert (found.multipliers[kind > 0] >= 0).all() and not found.multipliers[kind == 3].any()


@pytest.mark.parametrize("dense", [True, False])
def test_a_zero_gradient_gives_the_least_move(dense):
    matrix = unit_rows(np.random.default_rng(0), 4, 9, 9)
    values = torch.arange(4.0).double()
    found = solve_projection(torch.zeros(9).double(), values, as_map(matrix, dense), torch.clone)
    torch.testing.assert_close(found.step, -torch.linalg.pinv(matrix) @ values)


@pytest.mark.parametrize("dense", [True, False])
def test_inconsistent_constraints_leave_their_residual(dense):
    matrix, values = torch.tensor([[1.0], [-1.0]]).double(), torch.ones(2).double()
    found = solve_projection(torch.zeros(1).double(), values, as_map(matrix, dense), torch.relu)
    assert found.residual == pytest.approx(2**0.5)


@quick
@given(seeds, st.integers(1, 25), st.integers(1, 15), st.booleans())
def test_null_projection_agrees_with_the_pseudoinverse(seed, count, rank, dense):
    rng = np.random.default_rng(seed)
    matrix, vector = unit_rows(rng, count, 20, rank), torch.from_numpy(rng.normal(size=20))
    rows = torch.from_numpy(rng.random(count) < 0.7)
    expected = vector - torch.linalg.pinv(matrix[rows], rtol=1e-12) @ matrix[rows] @ vector
    projected = as_map(matrix, dense).null_projector(rows)(vector)
    torch.testing.assert_close(projected, expected, atol=1e-10, rtol=0)


def test_a_projection_cut_short_says_so():
    matrix = unit_rows(np.random.default_rng(0), 10, 20, 20)
    jacobian = as_map(matrix, False, budget=2)
    jacobian.null_projector(torch.ones(10, dtype=torch.bool))(torch.ones(20).double())
    assert jacobian.exhausted
