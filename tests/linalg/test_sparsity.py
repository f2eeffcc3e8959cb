"""Patterns and saddle-point systems, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

from torchsosp.linalg.saddle_point import SaddlePoint
from torchsosp.linalg.sparsity import Pattern, Products


def products(matrix, calls=None):
    def apply(vector):
        if calls is not None:
            calls.append(1)
        return matrix @ vector

    return Products(matrix.shape, apply, lambda vector: matrix.T @ vector)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 400), st.integers(1, 400), st.booleans())
def test_a_matrix_is_recovered_from_its_products(rows, columns, bordered):
    rng = np.random.default_rng(rows + columns)
    matrix = rng.normal(size=(rows, columns)) * (
        rng.random((rows, columns)) < 3 / max(rows, columns)
    )
    if bordered:
        matrix[0], matrix[:, -1] = 1, 2
    pattern = Pattern.found(products(matrix))
    np.testing.assert_array_equal(pattern.filled(products(matrix), 1e-16).toarray(), matrix)


def test_a_band_takes_few_products_and_a_new_entry_is_noticed():
    band, calls = sparse.diags([1.0, 2, 3], [-1, 0, 1], (20_000, 20_000)).tolil(), []
    pattern = Pattern.found(products(band.tocsr(), calls))
    assert len(calls) < 120
    band[5, 900] = 1
    changed = products(band.tocsr())
    assert pattern.filled(changed, 1e-16) is None
    assert Pattern.found(changed, pattern).filled(changed, 1e-16)[5, 900] == 1


def test_a_dense_matrix_is_refused_at_once_and_so_is_one_that_would_fill():
    calls, rng = [], np.random.default_rng(0)
    assert Pattern.found(products(np.ones((500, 500)), calls)) is None and len(calls) == 3
    scattered = sparse.csr_array((np.ones(60_000), rng.integers(15_000, size=(2, 60_000))))
    assert Pattern.found(products(scattered)) is None


@pytest.mark.parametrize("size", [6, 120])
@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_convexity_and_solutions(size, margin):
    rng = np.random.default_rng(size)
    hessian = np.diag(rng.normal(size=size)) + np.eye(size, k=1) + np.eye(size, k=-1)
    jacobian = (np.eye(size) * rng.normal(size=size) + np.eye(size, k=1))[::2]
    basis = linalg.null_space(jacobian)
    hessian += (margin - np.linalg.eigvalsh(basis.T @ hessian @ basis)[0]) * np.eye(size)
    system = SaddlePoint(sparse.csr_array(hessian), sparse.csr_array(jacobian), 1e-13)
    assert system.is_convex() == (margin > 0)
    step, duals = system.solve(np.ones(size), np.ones(size // 2))
    np.testing.assert_allclose([*(hessian @ step + jacobian.T @ duals), *(jacobian @ step)], 1)
