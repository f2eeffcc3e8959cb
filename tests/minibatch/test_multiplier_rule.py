import math

import pytest
import torch
from torch import nn

import torchsosp as sosp
from tests.minibatch.test_engine import close, train

both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def bounded_parabola(build, constraint, noise):
    """min (x - 2)² with x at most 0: λ = 4, and a price p below that gives x = 2 - p / 2."""
    x = torch.zeros(1, requires_grad=True)

    def closure():
        constraint(x + noise * torch.randn(1))
        return (x - 2).square().sum()

    return x, build([x], [constraint]), closure


@both
@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("kind", [sosp.Inequality, sosp.Equality])
def test_a_price_caps_the_multiplier_without_a_warning(build, noise, kind):
    x, optimizer, closure = bounded_parabola(build, kind(name="c", price=3.0), noise)
    assert max(train(optimizer, closure, 1).multipliers["c"] for _ in range(350)) <= 3
    close(x, 0.5, 0.05)


def test_a_price_above_the_multiplier_changes_no_solution():
    x, optimizer, closure = bounded_parabola(sosp.SCPD, sosp.Inequality(name="c", price=50), 0.05)
    close(train(optimizer, closure, 400, cosine=True).multipliers["c"], 4, 0.4)
    close(x, 0, 0.03)


def test_each_entry_has_its_own_price():
    x = torch.zeros(2, requires_grad=True)
    bound = sosp.Inequality(lambda: x, price=torch.tensor([1.0, 3.0]))
    train(sosp.SCPD([x], [bound]), lambda: (x - 2).square().sum(), 350)
    close(x, [1.5, 0.5], 0.05)


@both
def test_a_warm_start_holds_the_solution_from_the_first_step(build):
    x, optimizer, closure = bounded_parabola(build, sosp.Inequality(name="c", multiplier=4.0), 0.05)
    for _ in range(60):
        close(train(optimizer, closure, 1).multipliers["c"], 4, 1)
        close(x, 0, 0.1)


@pytest.mark.parametrize(
    "options",
    [{"price": -1}, {"price": math.nan}, {"multiplier": -1}, {"multiplier": 2, "price": 1}],
)
def test_bad_prices_and_warm_starts_are_refused(options):
    with pytest.raises(ValueError, match=r"price|multiplier"):
        sosp.Inequality(**options)


def test_a_price_of_the_wrong_shape_is_refused_and_nothing_moves():
    x = torch.ones(2, requires_grad=True)
    optimizer = sosp.SCPD([x], [sosp.Inequality(lambda: x, price=torch.ones(3))])
    with pytest.raises(ValueError, match="price"):
        optimizer.step(lambda: x.square().sum())
    assert x.tolist() == [1, 1]


def test_a_method_that_would_ignore_a_price_refuses_it():
    x = torch.ones(2, requires_grad=True)
    optimizer = sosp.SCPD.paper([x], [sosp.Inequality(lambda: x, price=1.0)])
    with pytest.raises(ValueError, match="price="):
        optimizer.solve(lambda: x.square().sum())


@both
def test_a_bound_out_of_reach_leaves_a_compromise_and_a_warning(build):
    x, bound = torch.zeros(20, requires_grad=True), sosp.Inequality(name="never")

    def closure():
        # The least value is 0.5, at x = 1. The loss is least at x = -1.
        bound((x - 1 + torch.randn(8, 20)).square().mean() - 0.5)
        return (x + 1 + 3 * torch.randn(8, 20)).square().mean()

    with pytest.warns(UserWarning, match="'never' keeps growing"):
        optimizer = train(build([x], [bound]), closure, 600, cosine=True)
    assert optimizer.multipliers["never"] < 100 and 0 < x.mean() < 0.99


def test_a_multiplier_far_above_the_first_gradients_ratio_is_found():
    x, bound = torch.full((1,), 1e-3, requires_grad=True), sosp.Inequality(name="c")

    def closure():
        bound(1 - x + 0.05 * torch.randn(1))
        return x.square().sum()

    optimizer = train(sosp.SCPD([x], [bound]), closure, 900, cosine=True)
    close(x, 1, 0.05)
    close(optimizer.multipliers["c"], 2, 0.5)


@both
def test_multipliers_do_not_drift_once_lr_is_nearly_zero(build):
    _, optimizer, closure = bounded_parabola(build, sosp.Inequality(name="c"), 0.3)
    before = train(optimizer, closure, 300, cosine=True).multipliers["c"]
    close(train(optimizer, closure, 300).multipliers["c"], before, 1e-3)


@both
def test_an_orthogonal_recurrent_matrix_ends_orthogonal(build):
    network, head = nn.RNN(2, 16, batch_first=True), nn.Linear(16, 2)
    weight = network.weight_hh_l0
    orthogonal = sosp.Equality(lambda: weight @ weight.T - torch.eye(16))

    def closure():
        inputs = torch.randn(16, 6, 2)
        return (head(network(inputs)[0][:, -1]) - inputs[:, 0]).square().mean()

    params = [*network.parameters(), *head.parameters()]
    train(build(params, [orthogonal]), closure, 300, cosine=True)
    assert orthogonal().abs().max() < 3e-4 and closure() < 0.1
