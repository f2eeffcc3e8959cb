"""`certify(sampled=True)` at the known minima and saddles of a population."""

from functools import partial

import pytest
import torch
from torch import nn

import torchsosp as sosp


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def certify(params, closure, data, constraints=()):
    return sosp.certify(
        params, [partial(closure, part) for part in data], constraints, sampled=True
    )


@pytest.mark.parametrize(
    ("at", "status"),
    [
        ([0.5, 1, 0], "within_noise"),
        ([0.5, 0.8, 0], "not_stationary"),
        ([0.2, 1, 0], "not_stationary"),
        ([0.7, 1, 0], "infeasible"),
        ([0.5, 1, 0.2], "not_stationary"),
    ],
)
def test_first_order_conditions(at, status):
    point, cap = torch.tensor(at, requires_grad=True), sosp.Inequality(name="cap")

    def closure(noise):
        cap(point[0] - 0.5 + noise[:, 3].mean(), weight=len(noise))
        return (point - torch.tensor([1, 1, -1]) - noise[:, :3]).square().sum(1).mean()

    box = sosp.Box(point, torch.tensor([-9, -9, 0.0]), 9)
    found = certify([point], closure, torch.randn(20, 200, 4), [cap, box])
    assert found.status == status and found.passed == (status == "within_noise")
    assert "sampling error" in str(found)
    if found.passed:
        assert found.multipliers["cap"].item() == pytest.approx(1, abs=0.1)
        assert found.noise.standard_error == pytest.approx(2 / 4000**0.5, rel=0.4)


@pytest.mark.parametrize("size", [20, 400])
@pytest.mark.parametrize(("lowest", "status"), [(0.0, "within_noise"), (-1.0, "saddle")])
def test_noise_alone_is_no_saddle_and_hides_none(size, lowest, status):
    """The population's Hessian is 0 but for its first entry."""
    point = torch.zeros(size, requires_grad=True)

    def closure(noise):
        return point @ noise @ point + lowest * point[0] ** 2

    found = certify([point], closure, 0.3 * torch.randn(10, size, size) / size**0.5)
    assert found.status == status and found.min_curvature < -0.1
    assert found.passed or found.direction[0][0].abs() > 0.9


def test_curvature_across_a_constraint_is_no_saddle():
    point = torch.tensor([1.0, 0], requires_grad=True)
    circle = sosp.Equality(lambda: point @ point - 1)
    statuses = [
        certify(
            [point], lambda z, w=w: (w + z) @ point.square(), 0.1 * torch.randn(8, 2), [circle]
        ).status
        for w in (torch.tensor([-2.0, -1]), torch.tensor([-1.0, -2]))
    ]
    assert statuses == ["within_noise", "saddle"]


def test_a_trained_network_passes_and_a_half_trained_one_does_not():
    model, data = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1)), torch.randn(4000, 3)
    optimizer = sosp.SCPD(model.parameters())
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)

    def loss(rows):
        return (
            (model(rows[:, :2])[:, 0] - rows[:, :2].prod(1).tanh() - 0.3 * rows[:, 2])
            .square()
            .mean()
        )

    statuses = []
    for step, rows in enumerate(torch.randint(4000, (1000, 128)), start=1):
        optimizer.step(partial(loss, data[rows])), scheduler.step()
        if step in (40, 1000):
            statuses.append(certify(list(model.parameters()), loss, data.chunk(20)).status)
    assert statuses == ["not_stationary", "within_noise"]


def test_one_closure_is_refused():
    point = torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="Too few chunks"):
        sosp.certify([point], point.sum, sampled=True)
