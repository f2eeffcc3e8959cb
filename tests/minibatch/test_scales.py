"""A first radius for each tensor, from the model's graph and its weights."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torchsosp as sosp
from tests.known import normal
from torchsosp.autodiff import usage
from torchsosp.minibatch.primal.scales import looks_random
from torchsosp.minibatch.tuning import TUNING


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def surveyed(model, inputs):
    optimizer = sosp.SCPD(model.parameters())
    optimizer.step(lambda: model(inputs).square().mean())
    return optimizer._method.step.plain.sizing


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(24, 300), st.integers(24, 300), st.integers(0, 1000))
def test_a_drawn_matrix_is_told_from_one_that_has_learnt_a_direction(m, n, seed):
    drawn = normal(m, n, seed=seed)
    learnt = torch.outer(normal(m, seed=seed + 1).sign(), normal(n, seed=seed + 2).sign())
    assert looks_random(0.02 * drawn) and looks_random(drawn.erf() + 1)
    assert not looks_random(drawn + 6 * (m**-0.5 + n**-0.5) * (learnt - learnt.mean()))


@pytest.mark.parametrize(("width", "depth"), [(64, 1), (64, 12), (256, 1)])
def test_radii_go_by_fan_in_at_any_depth_and_a_table_has_its_own(width, depth):
    hidden = [nn.Linear(width, width, bias=False) for _ in range(depth)]
    model = nn.Sequential(nn.Embedding(50, width), *hidden, nn.Linear(width, 5, bias=False))
    table, *matrices, _ = surveyed(model, torch.arange(50)).length.bases
    assert matrices == pytest.approx([TUNING.radius / width**0.5] * depth)
    assert table == pytest.approx(TUNING.radius, rel=0.05)


def test_a_new_head_on_trained_features_is_fresh_and_scaled_by_its_input():
    model = nn.Sequential(nn.Linear(64, 64, bias=False), nn.Linear(64, 10, bias=False))
    with torch.no_grad():
        model[0].weight.add_(torch.randn(64, 1) * torch.randn(64))
    inputs = torch.randn(32, 64)
    size = model[0](inputs).square().mean().sqrt().item()
    step = surveyed(model, inputs)
    assert step.fresh == [False, True]
    assert step.length.bases[1] == pytest.approx(TUNING.radius / 8 / size)


def test_the_counted_work_is_that_of_torchs_counter():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.Flatten(), nn.Linear(288, 20), nn.Linear(20, 4))
    with FlopCounterMode(display=False) as counter:
        loss = F.softplus(model(torch.randn(5, 3, 8, 8, requires_grad=True))).sum()
        loss.backward(retain_graph=True)
    assert usage.of([loss]).work.total == counter.get_total_flops()
