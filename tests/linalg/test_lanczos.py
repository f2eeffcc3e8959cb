import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsosp.linalg.lanczos import Lanczos, lowest_eigenpair

quick = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 2**31)


def normal(seed, *shape, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


@quick
@given(seeds, st.integers(1, 40))
def test_a_full_run_gives_the_dense_eigenpairs(seed, size):
    matrix = normal(seed, size, size)
    matrix = matrix + matrix.T
    lanczos = Lanczos(matrix.mv, normal(seed + 1, size))
    while lanczos.extend():
        pass
    values, coordinates = lanczos.spectrum()
    values, vectors = torch.from_numpy(values), lanczos.combine(coordinates)
    torch.testing.assert_close(values, torch.linalg.eigvalsh(matrix))
    torch.testing.assert_close(vectors @ matrix, values[:, None] * vectors)
    torch.testing.assert_close(vectors @ vectors.T, torch.eye(size, dtype=torch.float64))


def test_an_invariant_space_ends_the_process():
    diagonal = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64)
    lanczos = Lanczos(diagonal.mul, torch.tensor([1.0, 0, 1, 0], dtype=torch.float64))
    assert [lanczos.extend() for _ in range(3)] == [True, True, False]
    assert lanczos.spectrum()[0].tolist() == pytest.approx([1, 3])


def test_a_zero_start_spans_nothing():
    lanczos = Lanczos(torch.clone, torch.zeros(3))
    assert not lanczos.extend()
    assert lanczos.combine(lanczos.spectrum()[1]).shape == (0, 3)
    with pytest.raises(ValueError, match="start vector is zero"):
        lowest_eigenpair(torch.clone, torch.zeros(3), 0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e25, 1e-25])
def test_multiples_of_the_identity_are_certified(scale, dtype):
    pair = lowest_eigenpair(lambda v: scale * v, normal(0, 500, dtype=dtype), 1e-3)
    assert pair.certified and pair.products <= 3
    assert pair.value == pytest.approx(scale, rel=1e-5, abs=0)


@quick
@given(seeds, st.sampled_from([2, 8, 400]), st.sampled_from([torch.float32, torch.float64]))
def test_one_hidden_eigenvalue_is_found_in_any_memory(seed, max_vectors, dtype):
    diagonal = torch.linspace(0, 10, 400, dtype=dtype)
    diagonal[seed % 400] = -0.011
    start = normal(seed, 400, dtype=dtype)
    pair = lowest_eigenpair(diagonal.mul, start, 0.01, max_vectors=max_vectors)
    assert not pair.certified
    assert pair.value == pytest.approx(-0.011, rel=0.05)
    assert float(pair.vector @ (diagonal * pair.vector)) == pytest.approx(pair.value, abs=1e-5)
    assert float(pair.vector.norm()) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("max_vectors", [4, 200])
def test_certifies_sooner_than_the_worst_case_count(max_vectors):
    size, tolerance, risk = 5000, 1e-2, 1e-6
    diagonal = torch.cat([torch.zeros(size - 10), torch.linspace(1, 100, 10)]).double()
    pair = lowest_eigenpair(diagonal.mul, normal(0, size), tolerance, risk, max_vectors=max_vectors)
    worst_case = math.log(2.75 * size / risk**2) / 2 * math.sqrt(100 / tolerance)
    assert pair.certified and pair.failure_probability <= risk
    assert pair.products < worst_case / 50


def test_false_certificates_are_no_more_frequent_than_stated():
    diagonal = torch.linspace(1, 2, 50, dtype=torch.float64)
    diagonal[0] = -0.1001
    pairs = [lowest_eigenpair(diagonal.mul, normal(seed, 50), 0.1, 0.3) for seed in range(300)]
    assert 0 < sum(pair.certified for pair in pairs) <= 0.3 * 300


def test_a_spent_budget_certifies_nothing():
    diagonal = torch.linspace(0, 1e3, 1000, dtype=torch.float64)
    pair = lowest_eigenpair(diagonal.mul, normal(0, 1000), 1e-3, max_products=10)
    assert (pair.certified, pair.products, pair.failure_probability) == (False, 10, 1.0)


def test_a_tolerance_below_rounding_certifies_nothing():
    diagonal = torch.tensor([-0.02, 1e9, 2e9])
    assert not any(
        lowest_eigenpair(diagonal.mul, normal(seed, 3).float(), 0.01).certified
        for seed in range(20)
    )


def test_the_threshold_decides_between_half_and_all_of_the_tolerance():
    diagonal = torch.linspace(-0.07, 1, 100, dtype=torch.float64)
    assert lowest_eigenpair(diagonal.mul, normal(0, 100), 0.1).value <= -0.05
    assert lowest_eigenpair(diagonal.mul, normal(0, 100), 0.1, threshold=0.1).certified


def test_a_nan_product_is_an_error():
    with pytest.raises(FloatingPointError, match="NaN"):
        lowest_eigenpair(lambda v: v * math.nan, normal(0, 5), 0.1)
