"""The Gauss-Newton step does not depend on the units of a coefficient."""

from functools import partial

import pytest
import torch
from torch import nn

import torchsosp as sosp
from problems.instance import mlp
from problems.physics import derivative
from tests.known import normal, variable
from tests.minibatch.test_engine import train
from torchsosp.residuals import coefficients

pytestmark = pytest.mark.filterwarnings("error")
insisting = partial(sosp.SCPD, subsolver="gauss-newton")


def test_coefficients_are_told_from_a_network():
    def found(*tensors):
        return coefficients.positions([one.shape for one in tensors])

    net = [*nn.Sequential(nn.Linear(2, 12), nn.LayerNorm(12), nn.Linear(12, 1)).parameters()]
    assert found(*net) == []
    assert found(torch.ones(2), *net, torch.ones(1), torch.ones(()), torch.ones(999)) == [0, 7, 8]
    assert found(*nn.Linear(3, 1).parameters()) == [0, 1]


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_an_inverse_problem_takes_the_same_steps_in_any_unit(start):
    def rate(unit):
        net, k = mlp(0, nn.Tanh, 1, 10, 1).double(), variable(start / unit)
        t = torch.linspace(0, 1, 16).double()[:, None].requires_grad_()
        seen = sosp.Equality(lambda: net(t[::3]) - (-2 * t[::3].detach()).exp())
        optimizer = insisting([*net.parameters(), k], [seen])
        train(optimizer, lambda: sosp.mean_square(derivative(u := net(t), t) + k * unit * u), 50)
        return k.item() * unit

    small, large = rate(2.0**20), rate(2.0**-20)
    assert small == pytest.approx(2, rel=0.01)
    assert large == pytest.approx(small, rel=1e-6)


@pytest.mark.parametrize("build", [sosp.ICPD, insisting])
@pytest.mark.parametrize("start", [[3e5, 3e-6, 1.0], [5e5, 2e-6, 0.0]])
def test_one_tensor_may_span_twelve_powers_of_ten(build, start):
    x, truth = torch.linspace(0, 4e6, 30).double(), variable([1e6, 1e-6, 0.05]).detach()

    def curve(b):
        return b[0] * (-b[1] * x).exp() + b[2] * x

    b = variable(start)
    optimizer = build([b])
    if build is sosp.ICPD:
        optimizer._method.direct.stage = "over"  # or the first step is one of descent
    train(optimizer, lambda: sosp.mean_square(curve(b) - curve(truth)), 60)
    torch.testing.assert_close(b.detach(), truth, rtol=1e-4, atol=0)


def test_a_wide_layer_keeps_its_factors_beside_a_coefficient(monkeypatch):
    def fitted():
        net, k, x = mlp(0, nn.Tanh, 1, 60, 60, 1).double(), variable([1e3]), normal(20, 1)
        train(insisting([k, *net.parameters()]), lambda: sosp.mean_square(k * net(x) - 99 * x), 3)
        return [k, *net.parameters()]

    found = fitted()
    monkeypatch.setattr("torchsosp.residuals.jacobian._worth_factoring", lambda *_: [])
    torch.testing.assert_close(found, fitted())
