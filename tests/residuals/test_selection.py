"""Gauss-Newton steps on batches with too many residuals for one system."""

from functools import partial

import pytest
import torch
from torch import nn

import torchsosp as sosp
from tests.known import normal, variable
from tests.minibatch.test_engine import train
from tests.optimizers import assert_identical
from tests.residuals.test_gauss_newton import Oscillator, insisting
from torchsosp.residuals.tuning import TUNING

pytestmark = pytest.mark.filterwarnings("error", "ignore:There are too many residuals")


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setitem(vars(TUNING), "dense_side", 20)
    monkeypatch.setitem(vars(TUNING), "selected", 16)


def test_an_equation_is_still_solved_after_one_warning_and_a_run_resumes_exactly():
    with pytest.warns(UserWarning, match="takes about 16") as caught:
        whole = Oscillator().run(100)
    assert len(caught) == 1 and whole.error() < 1e-3
    resumed = Oscillator()
    resumed.model.load_state_dict(whole.model.state_dict())
    resumed.optimizer.load_state_dict(whole.optimizer.state_dict())
    resumed.steps = whole.steps
    assert_identical(resumed.run(3).everything()[0], whole.run(3).everything()[0])


@pytest.mark.parametrize("chunked", [False, True])
def test_terms_keep_their_weights_however_many_of_their_rows_are_left_out(chunked):
    """One mean is pulled to 1 by 40 rows, to 0 by one row, and to 0 by a term without rows."""
    x = variable([0.0] * 30)

    def loss(count):
        mean = x.mean()
        return 2 * sosp.mean_square(mean.expand(count) - 1) + sosp.mean_square(mean[None]) + mean**2

    closure = [partial(loss, 10), partial(loss, 30)] if chunked else partial(loss, 40)
    train(insisting([x]), closure, 150)
    assert x.mean().item() == pytest.approx(0.5, abs=1e-4)


def test_a_bound_keeps_its_worst_samples():
    """Only the first sample of 200 binds, in the second of its two outputs."""
    model, below = nn.Linear(30, 1, bias=False).double(), sosp.EverySample()
    x, limits = normal(1, 30).expand(200, 30), torch.full((200, 2), 9.0).double()
    limits[0, 1] = 0.25

    def loss():
        below(model(x) - limits)
        return sosp.mean_square(model(x[:4]) - 1)

    train(insisting(model.parameters(), [below]), loss, 160)
    assert model(x[0]).item() == pytest.approx(0.25, abs=0.02)


def test_fixed_points_are_never_left_out():
    x = variable([0.0] * 30)
    with pytest.warns(UserWarning, match="too large to hold"):
        sosp.ICPD([x], dense_limit=0).step(lambda: sosp.mean_square(normal(40, 30) @ x - 1))
