"""A `strict=` that is measured only now and then."""

import pytest
import torch

import torchsosp as sosp


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize(("every", "parts"), [(1, 0), (50, 0), (200, 0), (50, 2)])
def test_the_strict_value_is_met(every, parts, noise):
    """The truth is x ≤ 0.2, the smooth value says x ≤ 0.5, and the multiplier is 1.6."""
    torch.manual_seed(0)
    x, cap = torch.zeros((), requires_grad=True), sosp.Inequality(name="cap")
    optimizer = sosp.SCPD([x], [cap])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    for step in range(800):
        strict, (a, b) = None if step % every else x.item() - 0.2, noise * torch.randn(2)

        def closure(strict=strict, a=a, b=b):
            cap(x - 0.5 + a, strict=strict)
            return (x - 1 + b) ** 2

        for _ in range(parts):
            (optimizer.constrain(closure()) / parts).backward()
        optimizer.step(None if parts else closure), optimizer.zero_grad(), scheduler.step()
    assert x.item() == pytest.approx(0.2, abs=0.05)
    assert optimizer.multipliers["cap"].item() == pytest.approx(1.6, abs=0.4)


def test_repeating_the_last_measurement_does_not_blow_the_multiplier_up():
    torch.manual_seed(0)
    x, cap = torch.zeros((), requires_grad=True), sosp.Inequality(name="cap")
    optimizer, largest = sosp.SCPD([x], [cap]), 0.0
    for step in range(800):
        if step % 50 == 0:
            strict = x.item() - 0.2
        cap(x - 0.5 + 0.1 * torch.randn(()), strict=strict)
        optimizer.constrain((x - 1) ** 2).backward()
        optimizer.step(), optimizer.zero_grad()
        largest = max(largest, optimizer.multipliers["cap"].item())
    assert 1 < largest < 30
