"""A Jacobian in factors, against the same matrix written out."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.known import normal
from torchsosp.autodiff.row_block import RowBlock, summed_by_row
from torchsosp.residuals.jacobian import Jacobian

SIZES = [3, 60 * 70, 5]
close = torch.testing.assert_close


def products(count, uses, seed):
    """Rows that have up to `uses` outer products each, as a block and written out."""
    rows = torch.arange(count).repeat(uses)[normal(count * uses, seed=seed).argsort()]
    rows = rows[: max(1, len(rows) - seed % 3)]
    left, right = normal(len(rows), 60, seed=seed), normal(len(rows), 70, seed=seed + 1)
    matrix = torch.zeros(count, sum(SIZES)).double()
    matrix[:, :3] = normal(count, 3, seed=seed)
    for row, a, b in zip(rows, left, right, strict=True):
        matrix[row, 3:-5] += torch.outer(a, b).flatten()
    return RowBlock(count, {0: matrix[:, :3], 1: summed_by_row(count, rows, left, right)}), matrix


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from([30, 250]), st.integers(1, 3), st.integers(0, 2), st.integers(0, 100))
def test_every_product_is_that_of_the_whole_matrix(count, uses, plain, seed):
    (first, top), (second, bottom) = products(count, uses, seed), products(9, 1, seed + 5)
    between = normal(plain, sum(SIZES), seed=seed)
    blocks = [first.scaled(2.0), RowBlock.of(between, SIZES), RowBlock(1, {}), second]
    matrix = torch.cat([2 * top, between, 0 * top[:1], bottom])
    jacobian = Jacobian(blocks, SIZES, matrix)
    assert jacobian.matrix.shape[1] == 8

    weights, direction = normal(len(matrix), seed=1), normal(sum(SIZES), seed=2)
    metric = torch.tensor([2.0, 0.5, 3.0]).double().repeat_interleave(torch.tensor(SIZES))
    close(jacobian.row_squares(metric), (matrix * metric).square().sum(1))
    jacobian.scale_rows_(weights)
    jacobian, matrix = jacobian.with_metric(metric), weights[:, None] * matrix * metric
    close(jacobian.times(direction), matrix @ direction)
    close(jacobian.transposed_times(weights), weights @ matrix)
    close(jacobian.gram(), matrix @ matrix.T)
    for rows in (7, count + 1, len(matrix) - 2):
        close(jacobian.first_rows(rows).gram(), matrix[:rows] @ matrix[:rows].T)


@pytest.mark.parametrize(("uses", "factored"), [(6, True), (40, True), (1, False)])
def test_it_is_held_whole_where_factors_cost_more_or_are_not_wanted(uses, factored):
    block, matrix = products(20, uses, 0)
    close(Jacobian([block], SIZES, matrix, factored).matrix, matrix)
