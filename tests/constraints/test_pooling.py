"""The rates that drive the multipliers in minibatch steps."""

import pytest
import torch

import torchsosp as sosp


@pytest.mark.parametrize(("bound", "violated"), [(0.3, True), (0.5, False)])
def test_batches_of_two_do_not_hide_a_gap(bound, violated):
    """The groups' rates are 0.1 and 0.9. Their gap of 0.4 is 0.2 on an average batch."""
    torch.manual_seed(0)
    bias, parity = torch.zeros(2, requires_grad=True), sosp.GroupParity(bound, groups=2, name="gap")
    optimizer = sosp.Constrained(torch.optim.SGD([bias], 1e-9), [parity])
    for group in torch.randint(2, (200, 2)):
        logits = (torch.rand(2) - 0.9 + 0.8 * group).sign() + bias[group]
        parity(logits, group)
        optimizer.zero_grad()
        optimizer.constrain(logits.mean()).backward()
        optimizer.step()
    assert (optimizer.multipliers["gap"].max() > 10) == violated
