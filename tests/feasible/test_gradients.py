"""Derivatives against finite differences and closed forms."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchsosp as sosp
from tests.feasible.shapes import assert_near, on_simplex, on_sphere, positive, sphere, total

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def linear(z, x, weights, training):
    layer = sosp.Feasible(lambda y, x: y @ weights - x, lambda y, x: y * weights - 0.5)
    return layer.train(training)(z, x)


def curved(z, x, weights, training):
    layer = sosp.Feasible(lambda y, x: y.square() @ weights - x, lambda y, x: y * weights - 0.6)
    return layer.train(training)(z, x)


def mixed(z, x, weights, training):
    layer = sosp.Feasible(lambda y, x: y @ weights - x, lambda y, x: y.square() @ weights - x)
    return layer.train(training)(z, x)


def minimized(z, x, weights, training):
    def cost(y, z, x):
        return ((y - z).square() + (weights * y).sin() * y.roll(1, 1) / 4).sum(1)

    def plane(y, z, x):
        return y @ weights - x

    start = torch.zeros_like(z)
    rows = {"equalities": plane, "inequalities": lambda y, z, x: y.exp() - 2} if training else {}
    return sosp.argmin(cost, start, z, x, **rows)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("answer", [linear, curved, mixed, minimized])
def test_two_orders_of_derivatives_in_the_point_the_inputs_and_a_parameter(answer, training):
    values = [[2.0, -0.4, 0.3], [0.5, 0.6, -1.0]], [0.9, 0.7], [1.0, 1.3, 0.8]
    inputs = (*(torch.tensor(one, requires_grad=True) for one in values), training)
    checks = {"fast_mode": True, "check_undefined_grad": False, "atol": 1e-6, "rtol": 1e-5}
    assert gradcheck(answer, inputs, **checks) and gradgradcheck(answer, inputs, **checks)


def gradients(y, *inputs):
    weights = torch.arange(y.shape[1]) + 1.0
    return torch.cat([one.flatten() for one in torch.autograd.grad((y @ weights).sum(), inputs)])


def test_repeated_rows_give_the_gradient_of_one():
    z, level = torch.randn(5, 4, requires_grad=True), torch.ones(5, requires_grad=True)
    layer = sosp.Feasible(
        lambda y, level: total(y, level)[:, None].repeat(1, 2),
        lambda y, level: torch.cat([-y, -1e6 * y, -1e-6 * y], 1),
    )
    expected = gradients(on_simplex(z, level), z, level)
    assert_near(gradients(layer.eval()(z, level), z, level), expected, 1e-6)
    layer = sosp.Feasible(lambda y, level: sphere(y, level)[:, None].repeat(1, 3))
    expected = gradients(on_sphere(z, level), z, level)
    assert_near(gradients(layer(z, level), z, level), expected, 1e-6)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    "rows",
    [
        positive,  # active, with multipliers of 0
        lambda y: torch.cat([y, -y], 1),  # no interior
        lambda y: torch.cat([y, y.sum(1, keepdim=True), 0 * y], 1),  # more rows than variables
    ],
)
def test_degenerate_rows_leave_a_projection_nonexpansive(rows, training):
    z = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 1.0]], requires_grad=True)
    y = sosp.Feasible(inequalities=rows).train(training)(z)
    assert rows(y).max() < 1e-12
    assert gradients(y, z).view(3, 2).norm(dim=1).max() <= 5**0.5 + 1e-6


def test_the_graph_does_not_grow_with_the_iterations():
    def graph_size(start):
        def cost(y, shift):
            return 100 * (y[:, 1] - y[:, 0] ** 2) ** 2 + (shift - y[:, 0]) ** 2

        y = sosp.argmin(cost, torch.tensor([start]), torch.ones(1, requires_grad=True))
        nodes, waiting = set(), [y.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in nodes:
                nodes.add(node)
                waiting += [one for one, _ in node.next_functions]
        return len(nodes)

    assert graph_size([1.0, 1.0]) == graph_size([-3.0, 1.0])


def test_the_start_of_argmin_has_no_gradient_but_backward_works():
    start = torch.randn(2, 3, requires_grad=True)
    sosp.argmin(lambda y: (y - 1).square().sum(1), start).sum().backward()
    assert not start.grad.any()
