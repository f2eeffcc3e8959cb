"""`KLBound` on other layouts, on masks, and on what is no logits."""

import pytest
import torch
from torch.distributions import Categorical, kl_divergence

import torchsosp as sosp
from tests.known import normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DRIFT = sosp.KLBound(0, name="drift")


def divergences(own, reference):
    return kl_divergence(Categorical(logits=own), Categorical(logits=reference))


@pytest.mark.parametrize("positions", [(), (7, 4), (7, 4, 2)])
def test_classes_in_another_dimension(positions):
    own, reference = normal(*positions, 3), normal(*positions, 3, seed=1)
    dim, mask = 1 if positions else 0, own[..., 0] <= own[..., 0].median()
    bound = sosp.KLBound(0, class_dim=dim)
    arguments = own.movedim(-1, dim), reference.movedim(-1, dim), mask
    expected = divergences(own, reference)[mask].mean().item()
    assert bound(*arguments).item() == pytest.approx(expected)
    assert sosp.audit([lambda: bound(*arguments)], bound).rows[0].estimate == pytest.approx(
        expected
    )


def test_images_need_their_class_dim():
    images = normal(7, 3, 4, 2)
    with pytest.warns(UserWarning, match="class_dim=1"):
        DRIFT(images, images)
    with pytest.raises(ValueError, match="mask of 'drift'.*class_dim="):
        DRIFT(images[..., 0], images[..., 0], torch.ones(7, 4))


@pytest.mark.parametrize("shape", [(), (8,), (8, 1), (8, 3, 1)])
def test_one_logit_is_refused(shape):
    with pytest.raises(ValueError, match="'drift'.*one logit"):
        DRIFT(torch.ones(shape), torch.zeros(shape))


def test_a_vector_of_log_probabilities_is_one_distribution():
    own, reference = normal(5), normal(5, seed=1)
    for pair in (own.log_softmax(0), reference), (own, reference.log_softmax(0)):
        torch.testing.assert_close(DRIFT(*pair), divergences(own, reference))


@pytest.mark.parametrize(("rows", "dtype"), [(1, torch.float32), (40, torch.bfloat16)])
@pytest.mark.parametrize("order", [1, -1])
def test_probabilities_are_refused_without_a_graph(rows, dtype, order):
    logits, mask = normal(rows + 1, 5).to(dtype), torch.arange(rows + 1) > 0
    probabilities = logits.softmax(1).masked_fill(~mask[:, None], torch.nan)
    with pytest.raises(ValueError, match="'drift' got probabilities"):
        sosp.audit([lambda: DRIFT(*(logits, probabilities)[::order], mask)], DRIFT)


@pytest.mark.parametrize(
    "logits",
    [
        torch.eye(20),
        torch.full((20, 2), 0.5),
        normal(20, 3).log_softmax(1),
        normal(20, 3).sigmoid(),
        torch.tensor([[1.5, -0.75, 0.25]]),
        torch.tensor([[0.2, 0.3], [0.7, 0.8]]),
    ],
)
def test_logits_that_resemble_probabilities_are_taken(logits):
    torch.testing.assert_close(DRIFT(logits, 2 * logits), divergences(logits, 2 * logits).mean())


def test_a_batch_without_any_position_counts_for_nothing():
    x, mask = normal(30, 4, 3).requires_grad_(), torch.zeros(30, 4)
    bound = sosp.KLBound(0.01, multiplier=2.0, name="drift")
    empty = [lambda: bound(x, 0 * x, mask), lambda: bound(x[:0], x[:0])]
    report, full = sosp.audit(empty, bound), [lambda: bound(x, 0 * x)]
    assert report.status == "undecided" and "mask" in str(report)
    assert sosp.audit(empty + full, bound).rows == sosp.audit(full, bound).rows
    optimizer = sosp.SCPD([x], [bound])
    optimizer.step(lambda: 0 * empty[0]() + x.square().mean())
    assert optimizer.multipliers["drift"] == 2 and x.isfinite().all()
