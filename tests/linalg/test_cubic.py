import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsosp.linalg.cubic import DenseCubic, KrylovCubic
from torchsosp.linalg.secular import solve_secular

quick = settings(derandomize=True, deadline=None, max_examples=80, database=None)
seeds = st.integers(0, 2**31)
KINDS = ["convex", "indefinite", "hard", "nearly hard", "repeated hard", "saddle"]


def instance(seed, size, kind):
    """A Hessian, a gradient and a random vector."""
    rng = np.random.default_rng(seed)
    values, gradient = np.sort(rng.normal(size=size)), rng.normal(size=size)
    if kind == "convex":
        values = np.abs(values)
    elif kind != "indefinite":
        values[0] = min(values[0], 0) - 1
        gradient *= 0 if kind == "saddle" else 0.05
        gradient[0] = 1e-9 if kind == "nearly hard" else 0
    if kind == "repeated hard":
        values[:2], gradient[:2] = values[0], 0
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    arrays = (rotation * values) @ rotation.T, rotation @ gradient, rng.normal(size=size)
    return [torch.from_numpy(array) for array in arrays]


def model(hessian, gradient, weight, step):
    return float(gradient @ step + step @ hessian @ step / 2 + weight / 6 * step.norm() ** 3)


def minimum(hessian, gradient, weight):
    """The maximum of the concave dual, by ternary search with dense solves."""
    hessian, gradient = hessian.numpy(), gradient.numpy()

    def dual(shift):
        step = np.linalg.solve(hessian + shift * np.eye(len(gradient)), gradient)
        return -gradient @ step / 2 - 2 * shift**3 / (3 * weight**2)

    low = max(0, -np.linalg.eigvalsh(hessian)[0]) + 1e-12
    high = low + math.sqrt(weight * np.linalg.norm(gradient))
    for _ in range(70):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (left, high) if dual(left) < dual(right) else (low, right)
    return dual(low)


@quick
@given(seeds, st.integers(1, 30), st.sampled_from(KINDS), st.booleans())
def test_agrees_with_the_dual_at_every_weight(seed, size, kind, dense):
    hessian, gradient, random = instance(seed, size, kind)
    solver = (
        DenseCubic(hessian, gradient) if dense else KrylovCubic(hessian.mv, gradient, random, 1e-9)
    )
    for weight in (30.0, 0.1, 2.0):
        step, decrease, shift = solver.solve(weight)
        assert -decrease == pytest.approx(minimum(hessian, gradient, weight), rel=1e-7)
        assert -decrease == pytest.approx(model(hessian, gradient, weight, step), rel=1e-9)
        assert shift == pytest.approx(weight * float(step.norm()) / 2)


@settings(quick, max_examples=300)
@given(seeds, st.integers(1, 8), st.integers(-30, 30), st.integers(-40, 10), st.booleans())
def test_diagonal_optimality_conditions_hold_at_extreme_scales(seed, size, power, slope, convex):
    rng = np.random.default_rng(seed)
    values = 10 ** rng.uniform(-8, 8, size) * rng.choice([0, 1, 1, 1 if convex else -1], size)
    gradient = 10 ** (slope + rng.uniform(-8, 8, size)) * rng.choice([0, 1, -1], size)
    weight = 10.0**power
    step, decrease, shift = solve_secular(values, gradient, weight)
    assert shift >= -values.min() * (1 - 1e-14)
    assert shift == pytest.approx(weight * np.linalg.norm(step) / 2, rel=1e-12, abs=0)
    terms = np.abs(gradient) + (np.abs(values) + shift) * np.abs(step)
    assert (np.abs(gradient + (values + shift) * step) <= 1e-13 * terms).all()
    exact = sum(
        (Fraction(g) + (Fraction(v) / 2 + Fraction(shift) / 3) * Fraction(s)) * Fraction(s)
        for g, v, s in zip(gradient, values, step, strict=True)
    )
    assert decrease == pytest.approx(-float(exact), rel=1e-11, abs=0)


def test_a_minimum_gives_a_zero_step():
    hessian, zero, random = torch.eye(3), torch.zeros(3), torch.tensor([0.3, -1.0, 0.5])
    for solver in (
        DenseCubic(hessian, zero),
        KrylovCubic(hessian.mv, zero),
        KrylovCubic(hessian.mv, zero, random),
        KrylovCubic(torch.zeros_like, zero, random),
    ):
        step, decrease, shift = solver.solve(1.0)
        assert torch.equal(step, zero) and decrease == 0 and shift == 0
        assert solver.min_curvature >= 0


def test_the_krylov_space_is_reused_and_bounded():
    diagonal, calls = torch.linspace(-1, 50, 300), []

    def matvec(vector):
        calls.append(1)
        return diagonal * vector

    solver = KrylovCubic(matvec, torch.ones(300), relative_tolerance=1e-6, max_size=20)
    first, second = solver.solve(1.0), solver.solve(10.0)
    assert len(calls) == 20
    assert second.step.dtype == torch.float32
    assert 0 < second.decrease < first.decrease


def test_a_small_space_still_finds_the_hard_case():
    diagonal = torch.linspace(1, 5, 1000)
    diagonal[0] = -2
    gradient = torch.full((1000,), 1e-3)
    gradient[0] = 0
    random = torch.randn(1000, generator=torch.Generator().manual_seed(0))
    solver = KrylovCubic(diagonal.mul, gradient, random, max_size=12)
    assert abs(float(solver.solve(1.0).step[0])) == pytest.approx(4, rel=1e-2)
    assert solver.min_curvature == pytest.approx(-2, rel=1e-2)


@pytest.mark.parametrize("dense", [True, False])
def test_shifted_solves_agree_with_a_factorization(dense):
    hessian, gradient, rhs = instance(0, 8, "indefinite")
    solver = (
        DenseCubic(hessian, gradient) if dense else KrylovCubic(hessian.mv, gradient, None, 0.0)
    )
    shift = solver.solve(1.0).shift
    expected = torch.linalg.solve(hessian + shift * torch.eye(8, dtype=torch.float64), rhs)
    torch.testing.assert_close(solver.solve_shifted(rhs, shift), expected)
    assert solver.min_curvature == pytest.approx(float(torch.linalg.eigvalsh(hessian)[0]))


@pytest.mark.parametrize("weight", [0.0, -1.0, math.inf, math.nan])
def test_a_bad_weight_is_refused(weight):
    with pytest.raises(ValueError, match="cubic_weight"):
        solve_secular(np.ones(2), np.ones(2), weight)
