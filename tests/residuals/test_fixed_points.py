"""Gauss-Newton steps on a fixed closure."""

import pytest
import torch
from torch import nn

import torchsosp as sosp
from problems.instance import mlp
from problems.physics import derivative
from tests.known import normal, variable
from tests.optimizers import assert_identical
from torchsosp.linalg.anderson import Anderson

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize("build", [sosp.ICPD, sosp.BarrierAL])


class Growth:
    """u' = u on [0, 1], from u(0) = 1."""

    def __init__(self, build):
        self.model = mlp(0, nn.Tanh, 1, 24, 1).double()
        self.t = torch.linspace(0, 1, 20).double()[:, None].requires_grad_()
        start = sosp.Equality(lambda: self.model(self.t[:1]) - 1, name="start")
        self.optimizer = build(self.model.parameters(), [start])

    def loss(self):
        u = self.model(self.t)
        return sosp.mean_square(derivative(u, self.t) - u)

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.loss)
        return list(self.model.parameters())


@both
def test_small_residuals_get_many_digits_and_a_run_resumes_exactly(build):
    whole, resumed = Growth(build), Growth(build)
    whole.run(15)
    assert "cubic_weight" in whole.optimizer.stats and "min_curvature" not in whole.optimizer.stats
    resumed.model.load_state_dict(whole.model.state_dict())
    resumed.optimizer.load_state_dict(whole.optimizer.state_dict())
    assert_identical(resumed.run(3), whole.run(3))
    whole.run(20)
    assert (whole.model(whole.t) - whole.t.exp()).abs().max() < 1e-7


@both
def test_descent_finds_the_multiplier_where_residuals_remain(build):
    a, b, x = normal(100, 70), normal(100, seed=1), variable([30.0] * 70)
    optimizer = build([x], [sosp.Equality(lambda: x.sum() - 9, name="sum")])
    assert optimizer.solve(lambda: 50 * sosp.mean_square(a @ x - b)).status == "converged"
    inverse = torch.linalg.inv(a.T @ a)
    multiplier = ((inverse @ a.T @ b).sum() - 9) / inverse.sum()
    torch.testing.assert_close(optimizer.multipliers["sum"], multiplier, atol=1e-5, rtol=0)
    torch.testing.assert_close(x.detach(), inverse @ (a.T @ b - multiplier), atol=1e-5, rtol=0)


@both
def test_a_bound_that_the_fit_resists_is_left_to_descent(build):
    """The network could go on fitting the noise for thousands of steps, under a weak penalty."""
    model, data = mlp(0, nn.Tanh, 2, 40, 1).double(), normal(200, 3)
    mean = sosp.Inequality(lambda: model(data[:, :2]).mean() + 1)
    optimizer = build(model.parameters(), [mean])
    for step in range(130):
        optimizer.step(lambda: sosp.mean_square(model(data[:, :2]) - data[:, 2:]))
        if step > 20 and mean() < 0.5:
            break
    assert mean() < 0.5  # that penalty leaves over 0.8


@both
def test_a_start_at_a_saddle_gets_its_gauss_newton_steps_later(build):
    u, v, target = variable([0.0] * 3), variable([0.0] * 3), torch.outer(*normal(2, 3))
    optimizer, fitted = build([u, v]), []
    for _ in range(20):
        optimizer.step(lambda: sosp.mean_square(torch.outer(u, v) - target))
        fitted.append("damping" in optimizer.stats)
    assert any(fitted) and not fitted[0]
    torch.testing.assert_close(torch.outer(u, v), target, atol=1e-7, rtol=0)


def test_anderson_mixing_solves_a_linear_system_in_one_more_step_than_its_size():
    a, b, mixing = torch.eye(4) + normal(4, 4) / 2, normal(4, seed=1), Anderson()
    x = 0 * b
    for _ in range(5):
        x = mixing.next(x, b - a @ x)
    torch.testing.assert_close(x, torch.linalg.solve(a, b))
