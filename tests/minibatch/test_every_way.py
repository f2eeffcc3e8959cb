"""What holds for every step, in a closure and in the ordinary loop."""

import copy
import signal
import warnings
from functools import partial

import pytest
import torch
from torch import nn

import torchsosp as sosp
from tests.optimizers import assert_identical

pytestmark = pytest.mark.filterwarnings("error")


def around_adam(params, constraints):
    return sosp.Constrained(torch.optim.Adam(params, 0.02), constraints)


WAYS = {
    "layerwise": (partial(sosp.SCPD, subsolver="layerwise"), True),
    "loop": (partial(sosp.SCPD, subsolver="layerwise"), False),
    "gauss-newton": (partial(sosp.SCPD, subsolver="gauss-newton"), True),
    "race": (sosp.SCPD, True),
    "krylov": (partial(sosp.SCPD, subsolver="krylov"), True),
    "wrapped": (around_adam, False),
}
every_way = pytest.mark.parametrize("way", WAYS)
in_a_loop = pytest.mark.parametrize("way", ["loop", "wrapped"])


class Line:
    """The outputs want a mean of 1. With a bound of 0.5, the multiplier is 1."""

    def __init__(self, way, noise=0.3, **bounds):
        torch.manual_seed(0)
        self.model, self.noise, self.active = nn.Linear(2, 1), noise, True
        self.mean = sosp.Inequality(name="mean", **bounds or {"at_most": 0.5})
        self.constraints, (build, self.closed) = [self.mean], WAYS[way]
        self.optimizer = build(self.model.parameters(), self.constraints)

    def loss(self, inputs, errors):
        outputs = self.model(inputs)
        if self.active:
            self.mean(self.quantity(outputs))
        return sosp.mean_square(outputs - 1 - inputs[:, :1] - errors)

    def quantity(self, outputs):
        return outputs.mean()

    def run(self, steps, scheduler=None):
        for batch in torch.randn(steps, 64, 3, dtype=torch.float32):
            closure = partial(self.loss, batch[:, :2], self.noise * batch[:, 2:])
            if not self.closed:
                self.optimizer.zero_grad()
                self.optimizer.constrain(closure()).backward()
            self.optimizer.step(closure if self.closed else None)
            scheduler and scheduler.step()
        return self

    def cosine(self, steps):
        return torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, steps)

    def everything(self):
        return copy.deepcopy([self.model.state_dict(), self.optimizer.state_dict()])


@every_way
def test_the_bound_is_met_with_its_multiplier(way):
    line = Line(way)
    line.run(400, line.cosine(400))
    assert line.model.bias.item() == pytest.approx(0.5, abs=0.06)
    assert line.optimizer.multipliers["mean"].item() == pytest.approx(1, abs=0.3)


@every_way
def test_bounds_that_contradict_each_other_are_named(way):
    line = Line(way, at_most=torch.tensor([0.3, -0.9]))
    line.quantity = lambda outputs: torch.stack([outputs.mean(), -outputs.mean()])
    with pytest.warns(UserWarning, match="'mean' keeps growing") as caught:
        line.run(500)
    assert len(caught) == 1 and 0.3 < line.model.bias.item() < 0.9


@every_way
def test_ctrl_c_while_the_weights_change_waits_for_the_end_of_the_step(way, monkeypatch):
    whole, interrupted = Line(way).run(5).run(1), Line(way).run(5)
    step = interrupted.optimizer._method.step
    propose = step.propose

    def interrupting(*arguments):
        proposal = propose(*arguments)

        def commit():
            figures = proposal.commit()
            signal.raise_signal(signal.SIGINT)
            return figures

        return proposal._replace(commit=commit)

    monkeypatch.setattr(step, "propose", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interrupted.run(1)
    finally:
        signal.signal(signal.SIGINT, before)
    assert_identical(interrupted.everything(), whole.everything())


@every_way
def test_ctrl_c_before_that_undoes_the_step(way, monkeypatch):
    line = Line(way).run(4)
    before, step = line.everything(), line.optimizer._method.step
    propose = step.propose

    def interrupting(*arguments):
        propose(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(step, "propose", interrupting)
    with pytest.raises(KeyboardInterrupt):
        line.run(1)
    assert_identical(line.model.state_dict(), before[0])
    saved, old = (one[1]["state"]["torchsosp"] for one in (line.everything(), before))
    for key in ("multipliers", "clock", "controller"):
        assert_identical(saved["method"][key], old["method"][key])


def test_an_inner_optimizer_that_raises_leaves_the_multipliers_as_they_were():
    line = Line("wrapped", at_most=-1.0).run(4)
    before = line.optimizer.multipliers
    line.optimizer.inner.register_step_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        line.run(1)
    assert_identical(line.optimizer.multipliers, before)
    assert line.optimizer.stats["step"] == 4


@every_way
def test_the_default_dtype_does_not_matter(way):
    expected, line = Line(way).run(30), Line(way)
    torch.set_default_dtype(torch.float64)
    try:
        line.run(30)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(line.model.state_dict(), expected.model.state_dict())


@in_a_loop
def test_a_bound_is_met_from_a_start_at_a_loss_of_zero(way):
    line = Line(way, noise=0.0)
    line.loss = lambda inputs, _: (
        line.mean((outputs := line.model(inputs)).mean()),
        (outputs - teacher(inputs)).square().mean(),
    )[1]
    nn.init.ones_(line.model.bias)
    teacher = copy.deepcopy(line.model).requires_grad_(False)
    line.run(400, line.cosine(400))
    assert line.model.bias.item() == pytest.approx(0.5, abs=0.05)


@in_a_loop
def test_a_bound_is_kept_after_the_loss_has_reached_zero(way):
    line = Line(way, at_most=3.0)
    line.loss = lambda inputs, _: (
        line.mean((outputs := line.model(inputs)).mean()),
        (0.5 - outputs).relu().mean(),
    )[1]
    line.run(300)
    line.mean.at_most = 0.2
    line.run(400, line.cosine(400))
    assert line.model.bias.item() == pytest.approx(0.2, abs=0.05)


def test_a_bound_that_comes_late_in_a_schedule_is_met_without_a_warning():
    line = Line("loop")
    line.active, scheduler = False, line.cosine(600)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*never been seen")
        line.run(350, scheduler)
    line.active = True
    assert line.run(250, scheduler).model.bias.item() < 0.53


def test_an_inner_optimizer_may_move_while_its_lr_is_zero():
    class OwnRate(torch.optim.SGD):
        def step(self):
            for param in self.param_groups[0]["params"]:
                param.data.sub_(param.grad, alpha=0.05)

    line = Line("wrapped")
    line.optimizer = sosp.Constrained(OwnRate(line.model.parameters(), lr=0.0), line.constraints)
    assert line.run(400).model.bias.item() == pytest.approx(0.5, abs=0.1)


def test_after_a_long_plateau_the_step_follows_new_data():
    torch.manual_seed(0)
    x = torch.zeros(8, requires_grad=True)
    optimizer = sosp.SCPD([x])
    for step in range(1650):
        optimizer.step(
            lambda step=step: (x - float(step >= 1500) - 0.3 * torch.randn(8)).square().sum()
        )
        assert step != 1499 or optimizer.stats["step_size"] < 2e-3
    assert x.min() > 0.8


def test_a_bound_that_learning_meets_by_itself_gets_time():
    """The same loss on other samples: the constraint would only add noise."""

    def multiplier(sign):
        torch.manual_seed(0)
        x, bound = torch.zeros(50, requires_grad=True), sosp.Inequality(name="c")
        optimizer = around_adam([x], [bound])
        for noise in torch.randn(30, 2, 50):
            bound((x - 3 * sign - noise[0]).square().mean() - 2)
            optimizer.constrain((x - 3 - noise[1]).square().mean()).backward()
            optimizer.step(), optimizer.zero_grad()
        return optimizer.multipliers["c"].item()

    assert multiplier(1) < 0.2 and multiplier(-1) > 0.8
