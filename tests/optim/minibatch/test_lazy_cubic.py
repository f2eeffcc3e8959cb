import numpy as np
import pytest
import torch

from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.linalg.secular import solve_secular
from torchsosp.norms.diagonal import DiagonalNorm
from torchsosp.optim.minibatch import lazy_cubic, ritz


def model(*hessians):
    """The model after one refresh on each of these batches' Hessians."""
    x = torch.zeros(len(hessians[0]), dtype=torch.float64, requires_grad=True)
    problem, norm = Problem(FlatParameters([x]), [], seed=0), DiagonalNorm([x.shape])
    norm.start(1.0, x.detach())
    cubic = lazy_cubic.LazyCubic(problem)
    for hessian in hessians:
        cubic.refresh(problem, norm, hessian.double().mv, torch.ones_like(x))
    return cubic


def test_the_step_is_stationary_for_the_cubic_model_of_the_hessians_magnitude():
    torch.manual_seed(0)
    root, gradient = torch.randn(6, 6).double(), torch.randn(6).double()
    values, vectors = torch.linalg.eigh(root + root.T)
    step, *_, figures = model(root + root.T).find(gradient, 0.5, 2.0)
    shift = figures["cubic_weight"] * step.norm() / 2
    torch.testing.assert_close(
        (vectors * values.abs()) @ vectors.T @ step + shift * step, -gradient
    )
    assert figures["min_curvature"] == pytest.approx(values[0])


def test_negative_curvature_is_followed_only_once_another_batch_confirms_it():
    saddle, other = torch.tensor([2.0, -1.0, 3.0]).diag(), torch.tensor([-1.0, 2.0, 3.0]).diag()
    zero = torch.zeros(3, dtype=torch.float64)
    assert not model(saddle).find(zero, 0.5, 1.0).step.any()
    assert not model(saddle, other).find(zero, 0.5, 1.0).step.any()
    step = model(saddle, saddle).find(zero, 0.5, 1.0).step
    torch.testing.assert_close(step.abs(), zero.new_tensor([0, 0.25, 0]))


def test_a_large_model_stores_only_a_confirmed_direction(monkeypatch):
    monkeypatch.setattr(ritz, "_LARGE", 20)
    curvatures = torch.ones(30)
    assert len(model(curvatures.diag()).vectors) == 0
    curvatures[7] = -1
    (vector,) = model(curvatures.diag(), curvatures.diag()).vectors
    assert vector[7].abs() == pytest.approx(1)


def test_a_large_model_descends_to_the_lowest_curvature(monkeypatch):
    monkeypatch.setattr(ritz, "_LARGE", 20)
    hessian = torch.linspace(-1, 3, 30).diag()
    assert model(*[hessian] * 60).lowest == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_convex_shortcut_agrees_with_the_general_solver(scale):
    curvatures, slopes = [0.0, 1e-3, 2.0, 500.0], [1e-4 * scale, 0.0, -scale, 3 * scale]
    steps, shift = lazy_cubic._convex_steps(curvatures, slopes, 7.0)
    expected, _, expected_shift = solve_secular(np.array(curvatures), np.array(slopes), 7.0)
    assert [*steps, shift] == pytest.approx([*expected, expected_shift], rel=1e-8, abs=0)
