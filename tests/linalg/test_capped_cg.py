import math
from unittest.mock import Mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.known import double, normal
from torchsosp.linalg import capped_cg as module
from torchsosp.linalg.capped_cg import capped_cg
from torchsosp.linalg.lanczos import iteration_bound


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10_000), st.integers(1, 25), st.floats(-1, 1), st.floats(1e-3, 0.5))
def test_each_exit_keeps_its_promise(seed, size, lowest, damping):
    basis = torch.linalg.qr(normal(size, size, seed=seed)).Q
    H = basis * torch.linspace(lowest, 10, size).double() @ basis.T
    g, products = normal(size, seed=seed + 1), []
    found = capped_cg(lambda v: products.append(v) or H @ v, g, damping)
    d = found.vector
    assert len(products) <= size + 2
    assert found.curvature == pytest.approx((d @ H @ d / (d @ d)).item(), abs=1e-8)
    if found.kind == "negative_curvature":
        assert lowest <= found.curvature + 1e-6 and found.curvature < -damping
    else:
        # Lemma 3 of Royer, O'Neill and Wright.
        assert found.kind == "solution" and found.curvature >= -damping
        assert (H @ d + 2 * damping * d + g).norm() <= 0.5 * damping * d.norm() / 2


def test_the_exits_at_the_gradient_and_at_the_budget():
    spectrum = double([-1, 1, 5])
    indefinite, definite = Mock(wraps=spectrum.mul), Mock(wraps=spectrum.abs().mul)
    at_once = capped_cg(indefinite, double([1, 0, 0]), 0.1)
    assert (at_once.kind, indefinite.call_count) == ("negative_curvature", 1)
    short = capped_cg(definite, double([1, 1, 1]), 0.1, max_products=2)
    assert (short.kind, definite.call_count) == ("budget", 2)


def test_slow_convergence_reveals_curvature_between_two_iterates():
    spectrum, g = double([-0.12, 0.0, 0.1, 0.5, 3.0]), double([0.1, 1, 1, 1, 1])
    states = module._iterations(lambda v: spectrum * v, g, 0.1)
    last = [next(states) for _ in range(6)][-1].iterate
    found = module._hidden_curvature(lambda v: spectrum * v, g, 0.1, last, 5)
    d = found.vector
    assert found.kind == "negative_curvature" and d @ (spectrum * d) < -0.1 * d @ d


def test_the_oracles_iteration_bound():
    start = normal(10_000)
    expected = 1 + math.ceil(math.log(2.75 * 10_000 / 0.01**2) / 2 * math.sqrt(4 / 0.01))
    assert iteration_bound(lambda v: 4 * v, start, 0.01, 0.01) == expected
    assert iteration_bound(lambda v: 4 * v, start[:7], 0.01, 0.01) == 7
