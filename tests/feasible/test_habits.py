"""The layer among torch's modes, dtypes, copies and optimizers."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchsosp as sosp
from tests.feasible.shapes import assert_near, on_simplex, on_sphere, positive, sphere, total

pytestmark = pytest.mark.filterwarnings("error")


class Plane(nn.Module):
    def __init__(self):
        super().__init__()
        self.normal = nn.Linear(3, 1)

    def forward(self, y):
        return self.normal(y)


def test_either_function_or_both_may_be_left_out():
    z = torch.randn(4, 3, requires_grad=True)
    assert_near(sosp.Feasible(inequalities=positive).eval()(z), z.relu())
    assert_near(sosp.Feasible(lambda y: y.sum(1))(z), z - z.mean(1, keepdim=True))
    assert_near(sosp.Feasible(lambda y: y[:, :0])(z), z, 0)
    assert_near(torch.autograd.grad(sosp.Feasible()(z).square().sum(), z)[0], 2 * z)


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (4,), (2, 3, 2)])
def test_any_shape(shape):
    z = torch.randn(shape, requires_grad=True)
    y = sosp.Feasible(inequalities=positive).eval()(z)
    assert_near(y, z.relu())
    assert_near(torch.autograd.grad(y.sum(), z)[0], z > 0, 1e-6)


def test_further_arguments_may_be_anything():
    def chosen(y, column, level, name, nothing):
        return getattr(y.gather(1, column), name)() - level

    z, column = torch.randn(5, 3), torch.randint(3, (5, 1))
    y = sosp.Feasible(chosen).eval()(z, column, 2, "exp", None)
    assert_near(y, z.scatter(1, column, 0.6931471805599453))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode):
    with mode():
        z, radius, weights = torch.randn(4, 3), torch.rand(4) + 1, torch.ones(3)
        y = sosp.Feasible(lambda y, radius: sphere(weights * y, radius)).eval()(z, radius)
        plane = Plane()
        assert_near(plane(sosp.Feasible(plane)(z)), 0)
    assert not y.requires_grad
    assert_near(y, on_sphere(z, radius))


@pytest.mark.parametrize("autocast", [False, True])
def test_float32_and_autocast(autocast):
    net, x = nn.Linear(2, 5).float(), torch.randn(30, 2).float()
    level, ones = torch.ones(30).float(), torch.ones(5, 1).float()
    layer = sosp.Feasible(lambda y, level: y @ ones - level[:, None], positive).eval()
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        z = net(x)
        y, round_y = layer(z, level), sosp.Feasible(sphere).eval()(z, level)
    assert y.dtype == torch.float32 and y.min() >= 0
    expected = on_simplex(z.double(), level), on_sphere(z.double(), level)
    assert_near(torch.stack([y, round_y]), torch.stack(expected), 1e-4)
    found, wanted = (
        torch.autograd.grad((a + b)[:, 0].sum(), net.bias, retain_graph=True)[0]
        for a, b in ((y, round_y), expected)
    )
    assert_near(found, wanted, 0.2 if autocast else 1e-2)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_used_layer_can_be_copied_with_its_parameters(copied):
    layer, z = sosp.Feasible(Plane(), positive, smoothing=0.01), torch.randn(4, 3)
    layer.equalities.normal.weight.data[0, :2] = torch.tensor([1.0, -1.0])
    y, other = layer(z), copied(layer)
    assert list(other.state_dict()) == ["equalities.normal.weight", "equalities.normal.bias"]
    assert torch.equal(other(z), y)


def test_inside_a_compiled_function():
    layer, z = sosp.Feasible(inequalities=positive).eval(), torch.randn(4, 3)
    assert_near(torch.compile(lambda z: 2 * layer(z + 1), backend="eager")(z), 2 * (z + 1).relu())


OPTIMIZERS = {
    "SCPD": sosp.SCPD,
    "Adam": lambda weights: torch.optim.Adam(weights, 0.05),
    "Constrained": lambda weights: sosp.Constrained(torch.optim.Adam(weights, 0.05), []),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_network_learns_through_the_layer(name):
    net, x, level = nn.Linear(2, 3), torch.randn(16, 2), torch.ones(16)
    wanted, layer = on_simplex(x @ torch.randn(2, 3) / 4, level), sosp.Feasible(total, positive)
    optimizer, losses = OPTIMIZERS[name](net.parameters()), []
    for _ in range(40):
        loss = (layer(net(x), level) - wanted).square().mean()
        (loss if name == "Adam" else optimizer.constrain(loss)).backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 10


@pytest.mark.parametrize("loss", [lambda error: error.square().mean(), sosp.mean_square])
def test_second_order_steps_on_a_closure(loss):
    net, x, radius = nn.Linear(2, 3), torch.randn(8, 2), torch.ones(8)
    wanted, layer = on_sphere(net(x).detach() + 0.2, radius), sosp.Feasible(sphere)
    optimizer = sosp.SCPD(net.parameters())

    def closure():
        return loss(layer(net(x), radius) - wanted)

    first = closure().item()
    for _ in range(12):
        optimizer.step(closure)
    assert closure().item() < first / 5
