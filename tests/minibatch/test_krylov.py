"""The Krylov step leaves saddles to which every gradient is blind."""

import pytest
import torch

import torchsosp as sosp
from tests.known import variable
from tests.minibatch.test_engine import train

both = pytest.mark.parametrize("build", [sosp.SCPD, sosp.StochasticBarrierAL])


@both
@pytest.mark.parametrize("first", [0.0, 1.0])
def test_a_saddle_is_left_and_an_unused_entry_stays(build, first):
    x = variable([first, 0.0, 0.5])
    train(build([x], subsolver="krylov"), lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 60)
    assert x[:2].abs().tolist() == pytest.approx([0, 1], abs=0.01)
    assert x[2] == 0.5


@both
def test_a_saddle_on_a_constraint_is_left(build):
    x, curvatures = variable([0.0, 0.0, 1.0, 0.0]), torch.tensor([4.0, 1.0, 2.0, 3.0]).double()
    optimizer = build([x], [sosp.Equality(lambda: x @ x - 1)], subsolver="krylov")
    train(optimizer, lambda: curvatures @ x.square(), 120, cosine=True)
    assert x.abs().tolist() == pytest.approx([0, 1, 0, 0], abs=0.02)
