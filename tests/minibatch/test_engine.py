import io
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def train(optimizer, closure, steps, cosine=False):
    for step in range(steps):
        if cosine:
            optimizer.param_groups[0]["lr"] = (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.step(closure)
    return optimizer


def close(actual, expected, tolerance):
    expected = torch.as_tensor(expected).to(actual).expand_as(actual)
    torch.testing.assert_close(actual.detach(), expected, atol=tolerance, rtol=0)


class Network:
    """A small regression with two noisy constraints. Batches depend only on the step number."""

    def __init__(self, loss_unit=1.0, units=(1.0, 1.0), **options):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2)).double()
        self.limit = sosp.Inequality(name="limit")
        self.optimizer = sosp.SCPD(self.model.parameters(), [self.limit], **options)
        self.loss_unit, self.units = loss_unit, torch.tensor(units, dtype=torch.float64)

    def closure(self):
        generator = torch.Generator().manual_seed(int(self.optimizer.stats.get("step", 0)))
        inputs = torch.randn(32, 4, generator=generator).double()
        outputs = self.model(inputs)
        self.limit((outputs.mean(0) + 0.2) * self.units)
        return F.mse_loss(outputs, inputs[:, :2].square()) * self.loss_unit

    def run(self, steps):
        train(self.optimizer, self.closure, steps)
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()


@pytest.mark.parametrize("distance", [1, 100])
def test_a_distant_optimum_is_found_accurately(distance):
    x = torch.zeros(2, requires_grad=True)
    budget = sosp.Inequality(lambda: x.sum() - distance, name="budget")
    optimizer = train(sosp.SCPD([x], [budget]), lambda: (x - distance).square().sum(), 450)
    close(x / distance, 0.5, 1e-4)
    close(optimizer.multipliers["budget"] / distance, 1, 1e-4)


def test_a_distant_constraint_is_reached_from_the_unconstrained_minimum():
    x = torch.zeros(2, requires_grad=True)
    total = sosp.Equality(lambda: x.sum() - 10, name="total")
    optimizer = train(sosp.SCPD([x], [total]), lambda: x.square().sum(), 550)
    close(x, 5, 1e-2)
    close(optimizer.multipliers["total"], -10, 1e-1)


def test_rosenbrock_without_constraints():
    x = torch.tensor([-1.2, 1.0], requires_grad=True)
    train(sosp.SCPD([x]), lambda: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 1500)
    close(x, 1, 1e-3)


@pytest.mark.parametrize("noise", ["dense", "diagonal"])
def test_the_saddle_of_a_noisy_rayleigh_quotient_is_left(noise):
    # The gradient is zero at the start: on average, and with diagonal noise on every batch.
    spectrum = torch.arange(-1.0, 5.0)
    x = torch.eye(6)[1].clone().requires_grad_()
    sphere = sosp.Equality(lambda: x @ x - 1, name="sphere")

    def closure():
        errors = torch.randn(6, 6) if noise == "dense" else (spectrum * torch.randn(6)).diag()
        return x @ (spectrum.diag() + 0.1 * errors) @ x

    optimizer = train(sosp.SCPD([x], [sphere]), closure, 600)
    close(x.abs(), torch.eye(6)[0], 0.05)
    close(optimizer.multipliers["sphere"], 1, 0.08)


@pytest.mark.parametrize("norm", ["kronecker", "diagonal"])
def test_units_change_nothing(norm):
    plain, scaled = Network(norm=norm), Network(2.0**10, (2.0**-10, 2.0**10), norm=norm)
    close(scaled.run(60), plain.run(60), 1e-6)
    multipliers = scaled.optimizer.multipliers["limit"] * scaled.units / scaled.loss_unit
    assert multipliers.min() > 0
    close(multipliers, plain.optimizer.multipliers["limit"], 1e-6)


@pytest.mark.parametrize("stop", [1, 16, 57])
def test_a_resumed_run_is_identical(stop):
    whole, resumed, file = Network(), Network(), io.BytesIO()
    whole.run(stop)
    torch.save([whole.model.state_dict(), whole.optimizer.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed.model.load_state_dict(weights)
    resumed.optimizer.load_state_dict(state)
    assert torch.equal(resumed.run(45), whole.run(45))


def test_one_closure_call_a_step_and_few_hessian_products():
    network = Network()
    network.run(120)
    assert network.optimizer.stats["closure_calls"] == 120
    assert 0 < network.optimizer.stats["hessian_products"] < 120


def test_lr_zero_holds_everything_still():
    network = Network()
    before, multipliers = network.run(10), network.optimizer.multipliers["limit"]
    network.optimizer.param_groups[0]["lr"] = 0.0
    assert torch.equal(network.run(3), before)
    assert torch.equal(network.optimizer.multipliers["limit"], multipliers)


def test_each_group_moves_by_its_own_lr():
    xs = [torch.zeros(1, requires_grad=True) for _ in range(3)]
    groups = [{"params": [x], "lr": lr} for x, lr in zip(xs, [1, 0.1, 0], strict=True)]
    train(sosp.SCPD(groups), lambda: sum(xs).sum(), 15)
    assert xs[1].item() == pytest.approx(0.1 * xs[0].item(), rel=1e-3)
    assert xs[0] < 0 == xs[2]


def test_a_hundred_thousand_constraints():
    target, x = torch.rand(100_000) - 0.5, torch.zeros(100_000, requires_grad=True)
    negative = sosp.Inequality(lambda: x, name="negative")
    optimizer = train(sosp.SCPD([x], [negative]), lambda: (x - target).square().sum() / 2, 300)
    assert (x - target.clamp_max(0)).abs().mean() < 0.01
    assert (optimizer.multipliers["negative"] - target.clamp_min(0)).abs().mean() < 0.01


def test_one_constraint_for_each_sample():
    target, x = torch.rand(60) - 0.5, torch.zeros(60, requires_grad=True)
    negative = sosp.Inequality(name="negative", size=60)

    def closure():
        rows = torch.randperm(60)[:12]
        negative(x[rows], index=rows)
        return (x - target)[rows].square().mean() / 2

    optimizer = train(sosp.SCPD([x], [negative]), closure, 500, cosine=True)
    close(x, target.clamp_max(0), 0.03)
    close(60 * optimizer.multipliers["negative"], target.clamp_min(0), 0.06)


def test_a_constraint_that_comes_late_and_then_goes():
    x, late = torch.zeros(2, requires_grad=True), sosp.Inequality(name="late")
    optimizer = sosp.SCPD([x], [late])

    def loss():
        return (x - 1).square().sum()

    def with_constraint():
        late(torch.stack([x[0] - 0.5, x[1] * math.nan]), weight=torch.tensor([1, 0]))
        return loss()

    train(optimizer, loss, 7)
    train(optimizer, with_constraint, 350)
    close(x, [0.5, 1], 1e-3)
    multipliers = optimizer.multipliers["late"]
    close(multipliers, [1, 0], 1e-2)
    assert torch.equal(train(optimizer, loss, 50).multipliers["late"], multipliers)


def test_strict_values_drive_the_multiplier():
    x, bound = torch.zeros(1, requires_grad=True), sosp.Inequality()

    def closure():
        bound(x - 0.8, strict=x.detach() - 0.3)
        return (x - 1).square().sum()

    train(sosp.SCPD([x], [bound]), closure, 300)
    close(x, 0.3, 1e-3)


def test_an_infeasible_problem_stays_finite():
    x = torch.ones(2, requires_grad=True)
    never = sosp.Inequality(lambda: torch.stack([x[0] + 1, 1 - x[0], x[1] ** 2 + 1]), name="never")
    with pytest.warns(UserWarning, match="'never' keeps growing"):
        optimizer = train(sosp.SCPD([x], [never]), lambda: x.square().sum(), 600)
    assert x.abs().max() < 1
    assert 0 < optimizer.multipliers["never"].max() < 1000


def test_the_step_settles_without_a_scheduler():
    x = torch.zeros(50, requires_grad=True)
    optimizer = train(sosp.SCPD([x]), lambda: (x - 0.3 * torch.randn(50)).square().sum(), 900)
    assert optimizer.stats["step_size"] < 0.005
    assert x.square().mean().sqrt() < 0.025


def test_a_wide_network_that_is_nearly_trained_is_not_wrecked():
    layers = [nn.Linear(20, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 1)]
    model, inputs = nn.Sequential(*layers), torch.randn(2000, 20)
    targets = model(inputs).detach() + 0.02 * torch.randn(2000, 1)

    def closure():
        rows = torch.randint(2000, (32,))
        return F.mse_loss(model(inputs[rows]), targets[rows])

    train(sosp.SCPD(model.parameters()), closure, 60)
    assert F.mse_loss(model(inputs), targets) < 4 * 0.02**2 < targets.var() / 2


def test_an_unknown_norm_is_refused():
    with pytest.raises(ValueError, match="norm must be"):
        sosp.SCPD([torch.zeros(1, requires_grad=True)], norm="euclidean")
