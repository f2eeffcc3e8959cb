"""`Monotonic` with layers that normalize."""

import pytest
import torch
from torch import nn

import torchsosp as sosp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Centering(nn.Module):
    def forward(self, x):
        return x - x.mean(0)


def network(*norm):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 8), *norm, nn.Tanh(), nn.Linear(8, 1)).double()


def inputs():
    return torch.randn(32, 2, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    "norm", [nn.BatchNorm1d(8), nn.BatchNorm1d(8, track_running_stats=False).eval(), Centering()]
)
def test_samples_that_depend_on_each_other_are_refused_each_time(norm):
    model, rising, x = network(norm), sosp.Monotonic([0]), inputs()
    for _ in range(3):
        with pytest.raises(ValueError, match="BatchNorm"):
            rising(model(x), x)


def test_a_later_switch_to_training_mode_is_noticed():
    model, rising, x = network(nn.BatchNorm1d(8)).eval(), sosp.Monotonic([0]), inputs()
    rising(model(x), x), rising(model(x), x)
    with pytest.raises(ValueError, match="BatchNorm"):
        rising(model.train()(x), x), rising(model(x), x)


@pytest.mark.parametrize(
    "norm",
    [
        [nn.BatchNorm1d(8).eval()],
        [nn.LayerNorm(8)],
        [nn.Unflatten(1, (2, 4)), nn.InstanceNorm1d(2), nn.Flatten()],
    ],
)
def test_other_norms_give_the_finite_differences(norm):
    model, x, step = network(*norm), inputs(), 1e-6 * torch.eye(2, dtype=torch.float64)
    slopes = [(model(x + one) - model(x - one)) / 2e-6 for one in step]
    expected = torch.stack([-slopes[1].min(), slopes[0].max()])
    torch.testing.assert_close(sosp.Monotonic([1], [0])(model(x), x), expected)


def test_a_second_pass_in_eval_mode_makes_a_batch_norm_model_rise():
    model, rising = network(nn.BatchNorm1d(8)), sosp.Monotonic([0])
    optimizer = sosp.SCPD(model.parameters(), [rising])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for x in torch.randn(200, 64, 2, dtype=torch.float64):
        loss = (model.train()(x)[:, 0] - (x[:, 1] - x[:, 0])).square().mean()
        rising(model.eval()(x.requires_grad_()), x)
        optimizer.constrain(loss).backward()
        optimizer.step(), optimizer.zero_grad(), scheduler.step()
    x = inputs()
    slopes = torch.autograd.grad(model(x).sum(), x)[0]
    assert slopes[:, 0].min() > -0.05 and slopes[:, 1].mean() > 0.8  # -1 and 1 without the bound
