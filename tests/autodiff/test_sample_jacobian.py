"""The residuals' Jacobian against one backward pass for each row."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.known import normal
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.sample_jacobian import SampleJacobian
from torchsosp.problems.instance import mlp
from torchsosp.problems.physics import derivative


class Model(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.net = mlp(width, nn.Tanh, 2, width, width, 3).double()
        self.matrix, self.bias, self.scalar = (
            nn.Parameter(normal(*shape, seed=1)) for shape in ((2, 2), (2,), ())
        )

    def second(self, x):
        x = x.clone().requires_grad_()
        return derivative(derivative(self.net(x)[:, 0], x)[:, 0], x)[:, 0]

    def cauchy(self, x):
        x = x.clone().requires_grad_()
        u = self.net(x)[:, 0]
        return torch.cat([u, derivative(u, x)[:5, 1]]) - 1


FAST = {
    "outputs": lambda m, x: m.net(x),
    "second derivative": Model.second,
    "coefficient": lambda m, x: m.scalar.exp() * m.second(x) + m.net(x)[:, 1],
    "two passes": lambda m, x: m.net(x)[:, 0] - m.net(x + 1)[:, 0],
    "joined passes": lambda m, x: torch.cat([m.net(x)[:, 0], m.second(x[:7])]),
    "values and some slopes": Model.cauchy,
    "joined outputs": lambda m, x: torch.cat(m.net(x).unbind(1)),
    "flattened outputs": lambda m, x: m.net(x).flatten(),
    "halves of one pass": lambda m, x: torch.sub(*m.net(torch.cat([x, -x]))[:, 0].chunk(2)),
    "masked and reversed": lambda m, x: m.net(x)[x[:, 0] > -1].flip(0),
    "sequences": lambda m, x: m.net(torch.stack([x, 2 * x], 1)).sum(1),
    "by hand": lambda m, x: m.net((x @ m.matrix + m.bias).sin() + (m.matrix @ x.T).T),
}
COUPLED = {
    "centred": lambda m, x: m.net(x)[:, 0] - m.net(x)[:, 0].mean(),
    "weakly": lambda m, x: (u := m.net(x)[:, 0]) + 1e-5 * u.roll(1),
    "differences": lambda m, x: m.net(x)[:, 0].diff(),
}


@pytest.mark.parametrize("name", FAST | COUPLED)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(12, 20), st.sampled_from([2, 9, 30]), st.integers(0, 100))
def test_it_is_right_and_fast_unless_the_samples_are_coupled(name, count, width, seed):
    torch.manual_seed(seed)
    model = Model(width)
    residuals = (FAST | COUPLED)[name](model, normal(count, 2, seed=seed))
    assert (checked_guess(model, residuals) is None) == (name in COUPLED)


def checked_guess(model, residuals):
    parameters = FlatParameters(list(model.parameters()))

    def stacked(product, count):
        return torch.stack([product(unit) for unit in torch.eye(count).double()])

    def row(value):
        gradients = torch.autograd.grad(value, parameters.params, None, True, allow_unused=True)
        return parameters.flatten(gradients)

    finder = SampleJacobian(residuals, parameters, stacked, parameters.epsilon)
    found, guess = finder.compute(0, normal(residuals.numel()))
    matrix = found.whole(parameters.sizes, residuals.detach())
    torch.testing.assert_close(matrix, torch.stack([row(r) for r in residuals.flatten()]))
    return guess
