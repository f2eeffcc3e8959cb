"""`betas`, and the two kinds of weight decay."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp
from tests.optimizers import Training, assert_identical

both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])


@both
def test_a_decoupled_decay_shrinks_the_weights_by_the_step_size(build):
    def stepped(**options):
        x = torch.linspace(1, 2, 5, dtype=torch.float64).requires_grad_()
        optimizer = build([x], **options)
        optimizer.step(lambda: x.sin().sum())
        return x.detach(), optimizer.stats["step_size"]

    (plain, size), (decayed, _) = stepped(), stepped(weight_decay=0.3, decoupled_weight_decay=True)
    torch.testing.assert_close(decayed, plain - 0.3 * size * torch.linspace(1, 2, 5).double())


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize(
    ("decay", "decoupled", "drowned"),
    [(0.1, False, True), (1e-4, False, False), (0.1, True, False)],
)
def test_only_a_coupled_decay_that_drowns_the_loss_gets_a_warning(decay, decoupled, drowned, loop):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 64), nn.Linear(64, 8))
    optimizer = sosp.SCPD(model.parameters(), weight_decay=decay, decoupled_weight_decay=decoupled)

    def loss():
        inputs = torch.rand(64, 32)
        return F.cross_entropy(model(inputs), inputs[:, :8].argmax(1))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(25):
            if loop:
                optimizer.zero_grad()
                optimizer.constrain(loss()).backward()
            optimizer.step(None if loop else loss)
    assert ["decoupled_weight_decay=True" in str(one.message) for one in caught] == [True] * drowned


def test_each_group_has_its_own_momentum():
    """After a gradient turns round, only a group without momentum follows at once."""
    quick, slow = (torch.zeros(3, requires_grad=True) for _ in range(2))
    optimizer = sosp.SCPD([{"params": [quick], "betas": (0.0, 0.95)}, {"params": [slow]}])
    for sign in [1] * 8 + [-1]:
        before = quick.detach().clone(), slow.detach().clone()
        optimizer.step(lambda sign=sign: sign * (quick + slow).sum())
    assert (quick > before[0]).all() and (slow < before[1]).all()


@both
def test_one_cycle_sets_the_momentum_and_trains(build):
    training, momenta = Training(build), []
    schedule = torch.optim.lr_scheduler.OneCycleLR(training.optimizer, 1.0, total_steps=120)
    first = training.closure().item()
    for _ in range(120):
        momenta.append(training.run(1).optimizer.param_groups[0]["betas"][0])
        schedule.step()
    assert (min(momenta), max(momenta)) == pytest.approx((0.85, 0.95))
    assert training.closure().item() < first and abs(training.optimizer.stats["violation"]) < 0.2


@pytest.mark.parametrize(
    "options",
    [{"betas": 0.9}, {"betas": (1.0, 0.9)}, {"betas": (0.9,)}, {"decoupled_weight_decay": 0.1}],
)
def test_bad_options_are_refused_also_when_set_later(options):
    with pytest.raises(ValueError, match=f"Invalid {next(iter(options))}"):
        sosp.SCPD([torch.zeros(1, requires_grad=True)], **options)
    training = Training(sosp.SCPD).run(2)
    before, group = training.everything(), training.optimizer.param_groups[0]
    usual = {key: group[key] for key in options}
    group.update(options)
    with pytest.raises(ValueError, match=f"Invalid {next(iter(options))}"):
        training.run(1)
    group.update(usual)
    assert_identical(training.everything(), before)
