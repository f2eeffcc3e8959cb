import pytest
import torch
import torch.nn.functional as F

import torchsosp as sosp
from tests.minibatch.test_engine import close, train

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_an_exact_constraint_ends_met_although_the_loss_is_noisy():
    weights, target = (0.1 * torch.randn(4, 30)).requires_grad_(), torch.randn(4, 30)
    units = torch.logspace(-1, 0, 30)
    orthogonal = sosp.Equality(lambda: weights @ weights.T - torch.eye(4))

    def closure():
        return (units * (weights - target - torch.randn(4, 30))).square().sum()

    optimizer = train(sosp.SCPD([weights], [orthogonal]), closure, 150, cosine=True)
    assert optimizer.stats["violation"] < 1e-3


def test_a_hinge_that_was_flat_does_not_blow_up_its_multiplier():
    x, hinge = torch.zeros(1, requires_grad=True), sosp.Inequality(name="hinge")

    def closure():
        hinge(F.softplus(x - 0.5 + 0.05 * torch.randn(64), beta=50).mean() - 0.02)
        return (x - 1).square().sum()

    optimizer = sosp.SCPD([x], [hinge])
    largest = max(train(optimizer, closure, 1).multipliers["hinge"] for _ in range(200))
    assert largest < 10  # at the solution it is about 2.3
    close(x, 0.49, 0.03)


def test_only_the_infeasible_constraint_is_named_and_only_once():
    x = torch.ones(2, requires_grad=True)
    never, fine = sosp.Inequality(name="never"), sosp.Inequality(lambda: 0.5 - x[1], name="fine")

    def closure():
        never(x[0] ** 2 + 1 + 0.1 * torch.randn(()))
        return (x[0] - 1) ** 2 + x[1] ** 2

    with pytest.warns(UserWarning, match="'never' keeps growing") as caught:
        train(sosp.SCPD([x], [never, fine]), closure, 1400)
    assert len(caught) == 1
