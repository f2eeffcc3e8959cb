import pytest
import torch

import torchsosp as sosp
from torchsosp.constraints.layout import Layout
from torchsosp.lagrangian.tracking import ConstraintTracker


def track(values, weights=None):
    layout = Layout([sosp.Equality()], values.device)
    layout.register({0: values.shape[1:]})
    tracker = ConstraintTracker(values.new_zeros(0))
    weights = torch.ones_like(values) if weights is None else weights
    pairs = zip(values, weights, strict=True)
    return torch.stack([tracker.update(layout, *pair).values for pair in pairs])


def test_an_exact_value_is_followed_and_a_noisy_one_is_averaged():
    torch.manual_seed(0)
    wave = torch.sin(torch.arange(600) / 10)
    estimates = track(torch.stack([wave, 1 + torch.randn(600)], dim=1))[100:]
    assert (estimates[:, 0] - wave[100:]).abs().max() < 1e-2
    assert (estimates[:, 1] - 1).square().mean().sqrt() < 0.4


def test_batches_count_by_their_weight():
    values, weights = torch.tensor([[1.0], [5.0], [0.0]]), torch.tensor([[9.0], [1.0], [0.0]])
    estimates = track(values.repeat(200, 1), weights.repeat(200, 1))
    assert estimates[-60:].mean() == pytest.approx(1.4, rel=0.05)
    assert estimates[-1] == estimates[-2]
