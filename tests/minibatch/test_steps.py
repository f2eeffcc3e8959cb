"""What every `Step` must do, through the optimizers that use it."""

import pytest
import torch

import torchsosp as sosp
from tests.optimizers import Training, assert_identical
from torchsosp.minibatch.primal.step import Step

STEPS = {"Layerwise": [{}, {"norm": "diagonal"}], "Krylov": [{"subsolver": "krylov"}]}


@pytest.fixture(
    params=[
        (kind, name, options)
        for kind in (sosp.SCPD, sosp.StochasticBarrierAL)
        for name, variants in STEPS.items()
        for options in variants
        if kind is sosp.SCPD or "norm" not in options
    ],
    ids=lambda case: f"{case[0].__name__}-{case[1]}-{case[2]}",
)
def build(request):
    kind, name, options = request.param

    def built(*arguments, **more):
        optimizer = kind(*arguments, **options, **more)
        assert type(optimizer._method.step.plain).__name__ == name
        return optimizer

    return built


def test_every_step_is_listed():
    def below(kind):
        return {name for one in kind.__subclasses__() for name in (one.__name__, *below(one))}

    assert below(Step) == {*STEPS, "ResidualSteps", "Wrapped"}


def test_the_nearest_point_of_a_half_space_and_its_multiplier_are_found(build):
    torch.manual_seed(0)
    x, target = torch.zeros(3, 4, requires_grad=True), torch.rand(3, 4) + 1
    optimizer = build([x], [sosp.Inequality(lambda: x.sum(), name="sum")])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        optimizer.step(lambda: (x - target).square().sum() / 2)
        schedule.step()
    torch.testing.assert_close(x.detach(), target - target.mean(), atol=0.02, rtol=0)
    assert optimizer.multipliers["sum"].item() == pytest.approx(target.mean().item(), rel=0.05)


def test_a_failed_step_leaves_no_trace_and_a_checkpoint_resumes_exactly(build):
    whole, troubled, resumed = Training(build).run(9), Training(build), Training(build)
    for _ in range(5):
        with pytest.raises(sosp.NonFiniteError):
            troubled.optimizer.step(lambda: troubled.closure() * torch.nan)
        troubled.run(1)
    resumed.model.load_state_dict(troubled.model.state_dict())
    resumed.optimizer.load_state_dict(troubled.optimizer.state_dict())
    assert_identical(resumed.run(4).everything()["model"], whole.everything()["model"])


def test_a_group_at_lr_zero_stays_and_the_length_is_reported(build):
    held, free = (torch.ones(3, 3, requires_grad=True) for _ in range(2))
    optimizer = build([{"params": [held], "lr": 0.0}, {"params": [free]}])
    optimizer.step(lambda: (held @ free).square().sum())
    assert held.eq(1).all() and free.lt(1).all()
    assert optimizer.stats["step_norm"] == pytest.approx((free - 1).norm().item(), rel=1e-3)
