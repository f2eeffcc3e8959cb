"""The residuals' Jacobian against one backward pass for each row."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import func, nn

from problems.instance import mlp
from problems.physics import derivative
from tests.known import normal
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.sample_jacobian import SampleJacobian
from torchsosp.autodiff.switches import FULL_ACCURACY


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


def laplacian(net, x):
    x = x.clone().requires_grad_()
    return sum(derivative(d, x)[:, i] for i, d in enumerate(derivative(net(x)[:, 0], x).T))


def forward_mode(net, x):
    ones = torch.ones_like(x)
    return func.jvp(lambda y: func.jvp(net, (y,), (ones,))[1], (x,), (ones,))[1]


def operator(m, x):
    """A branch and a trunk."""
    return torch.einsum("bp,qp->bq", m.net(x[:6]), m.net(x.cos())) + m.scalar


FAST |= {
    "forward mode": lambda m, x: forward_mode(m.net, x),
    "hessian": lambda m, x: func.vmap(lambda p: func.hessian(lambda q: m.net(q)[0])(p).trace())(x),
    "operator": operator,
    "operator, flattened": lambda m, x: operator(m, x).T.flatten(),
}
LAYERS = {
    "factorized": lambda w, s, x: x @ (s.exp()[:, None] * w).T,
    "low rank": lambda w, s, x: x @ (w @ w.T + s.diag()),
    "masked": lambda w, s, x: x @ (w * torch.ones_like(w).tril()),
    "weight norm": lambda w, s, x: F.linear(x, torch._weight_norm(w, s[:, None], 0)),
    "scaled": lambda w, s, x: (s * (x @ w)).sin() / (2 + s.square()),
    "einsum": lambda w, s, x: torch.einsum("bid,oid->bo", x.view(-1, 5, 2), w.view(10, 5, 2)),
    "a matrix for each input": lambda w, s, x: (
        torch.einsum("bid,ido->bio", x.view(-1, 5, 2), w.view(5, 2, 10)).sin().sum(1)
    ),
    "tied": lambda w, s, x: (x @ w).tanh() @ (2 * w) + (w * x[:, None]).sum(2),
    "layer norm": lambda w, s, x: F.layer_norm(x @ w, (10,), s, w[0]),
    "rms norm": lambda w, s, x: F.rms_norm(x @ w, (10,), s),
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


@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize("form", [lambda net, x: net(x), laplacian], ids=["values", "laplacian"])
def test_any_layer_that_treats_samples_alike_is_fast(layer, form):
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Linear(2, 10), nn.Linear(10, 10), nn.Linear(10, 1)]).double()
    first, middle, last = model

    def net(x):
        return last(layer(middle.weight, middle.bias, first(x).tanh()).tanh())

    with FULL_ACCURACY.held():
        assert checked_guess(model, form(net, normal(8, 2))) is not None


def test_a_laplacian_through_layer_norm_has_the_gradient_of_finite_differences():
    def residuals(weight):
        return laplacian(lambda x: F.layer_norm(x @ weight, (4,), weight[0]), normal(3, 2, seed=1))

    weight = normal(2, 4).requires_grad_()
    with FULL_ACCURACY.held():
        assert torch.autograd.gradcheck(residuals, weight)
        plain = residuals(weight)
    torch.testing.assert_close(plain, residuals(weight))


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
