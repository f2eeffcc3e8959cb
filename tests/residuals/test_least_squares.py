import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.known import normal
from torchsosp.autodiff.row_block import RowBlock
from torchsosp.residuals.jacobian import Jacobian
from torchsosp.residuals.least_squares import LeastSquares, likeliest_damping


def held(matrix):
    sizes = [matrix.shape[1]]
    return Jacobian([RowBlock.of(matrix, sizes)], sizes, matrix)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 12), st.floats(1e-6, 10), st.booleans())
def test_either_side_gives_the_damped_solution(rows, columns, damping, masked):
    jacobian, target = normal(rows, columns), normal(rows, seed=1)
    active = normal(rows, seed=2) > -0.5 if masked else None
    kept = slice(None) if active is None else active
    stacked = torch.cat([jacobian[kept], damping**0.5 * torch.eye(columns).double()])
    expected = stacked.pinverse() @ torch.cat([target[kept], torch.zeros(columns)])
    torch.testing.assert_close(
        LeastSquares(held(jacobian)).solver(damping, active)(target), expected
    )


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_the_likeliest_damping_is_the_noises_variance(noise):
    jacobian = normal(200, 60) * torch.logspace(-1, -7, 60)
    residuals = jacobian @ normal(60, seed=1) + noise * normal(200, seed=2)
    assert noise**2 / 4 < likeliest_damping(held(jacobian), residuals) < 4 * noise**2
