"""Multipliers end where they should in training."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch.optim import lr_scheduler

import torchsosp as sosp
from tests.minibatch.test_engine import close, train

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_the_variance_of_a_value_is_not_penalized():
    """The bound is on E[x + z noise], so it says nothing of z."""
    x, z = (torch.zeros(1, requires_grad=True) for _ in range(2))
    bound = sosp.Inequality(name="mean")

    def closure():
        bound(x + 0.2 * z * torch.randn(1))
        return ((x - 1).square() + 0.05 * (z - 1).square()).sum()

    optimizer = train(sosp.SCPD([x, z], [bound]), closure, 900, cosine=True)
    close(x, 0, 0.06)
    close(optimizer.multipliers["mean"], 2, 0.3)
    assert z > 0.6


@pytest.mark.parametrize("noise", [0.05, 0.6])
def test_a_bound_that_starts_violated_is_met_without_a_scheduler(noise):
    x, bound, values = torch.ones(5, requires_grad=True), sosp.Inequality(), []

    def closure():
        values.append(x.mean().item())
        bound(x.mean() + noise * torch.randn(()))
        return (x - 1 + 0.1 * torch.randn(5)).square().mean()

    train(sosp.SCPD([x], [bound]), closure, 900)
    close(torch.tensor(values[600:]).mean(), 0, 0.1)


def test_a_rare_event_that_most_batches_lack_does_not_inflate_the_multiplier():
    """One batch in five has the event. The others have a value, but no gradient."""
    x, bound, highest = torch.zeros(1, requires_grad=True), sosp.Inequality(name="rare"), 0.0

    def closure():
        bound(5 * x * (torch.rand(()) < 0.2) - 0.5)
        return (x - 1).square().sum()

    optimizer = sosp.SCPD([x], [bound])
    schedule = lr_scheduler.CosineAnnealingLR(optimizer, 800)
    for _ in range(800):
        optimizer.step(closure)
        schedule.step()
        highest = max(highest, optimizer.multipliers["rare"].item())
    close(x, 0.5, 0.15)
    assert highest < 4  # the solution's is 1


def test_classes_that_the_loss_neglects_reach_their_recall():
    labels = torch.arange(2000) % 4
    inputs = 2.6 * F.one_hot(labels).float() + torch.randn(2000, 4)
    model, costs = torch.nn.Linear(4, 4), torch.tensor([50.0, 1, 1, 1])
    recalls = [sosp.RateBound("recall", at_least=0.85) for _ in range(4)]

    def closure():
        rows = torch.randint(2000, (256,))
        logits, own = model(inputs[rows]), F.one_hot(labels[rows], 4).bool()
        margins = logits[own] - logits.masked_fill(own, -1e4).amax(1)
        for recall, members in zip(recalls, own.T, strict=True):
            recall(margins, members)
        return F.cross_entropy(logits, labels[rows], costs)

    train(sosp.SCPD(model.parameters(), recalls, weight_decay=0.01), closure, 400, cosine=True)
    right = (model(inputs).argmax(1) == labels).float().view(-1, 4).mean(0)
    assert right[0] > 0.9
    close(right[1:], [0.85] * 3, 0.025)


SCHEDULES = {
    "slow": lambda optimizer: lr_scheduler.ExponentialLR(optimizer, 0.9999),
    "rising": lambda optimizer: lr_scheduler.LinearLR(optimizer, 0.1, total_iters=1000),
    "restarts": lambda optimizer: lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 50),
    "abrupt": lambda optimizer: lr_scheduler.MultiStepLR(optimizer, [3], 1e-6),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_however_lr_moves_a_bound_is_met_or_named(name):
    x = torch.ones(30, requires_grad=True)
    optimizer = sosp.SCPD([x], [sosp.Inequality(lambda: x.square().sum() - 3, name="budget")])
    schedule = SCHEDULES[name](optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(320):
            optimizer.step(lambda: (x - 1 + 0.1 * torch.randn(30)).square().sum())
            schedule.step()
    named = any("'budget'" in str(one.message) for one in caught)
    assert x.square().sum() < 3.1 and not named or (name == "abrupt" and named)


def test_a_spectral_bound_ends_at_the_optimum_and_not_just_feasible():
    weight, target = torch.randn(4, 10, requires_grad=True), 2 * torch.randn(4, 10)
    optimizer = sosp.SCPD([weight], [sosp.SpectralNorm(weight, 2.0)])
    train(optimizer, lambda: (weight - target).square().sum(), 700, cosine=True)
    left, values, right = torch.linalg.svd(target, full_matrices=False)
    torch.testing.assert_close(weight, left * values.clamp(max=2) @ right, atol=0.02, rtol=0)
