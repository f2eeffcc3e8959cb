"""The ready-made constraints, against rates counted by hand and closed-form optima."""

import copy
import pickle
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp
from tests.known import normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOGITS = torch.tensor([2.0, -1, 3, -2, -1, 1, 1, -3])
TARGET = torch.tensor([1, 1, 0, 0, 1, 1, 1, 0])
GROUP = torch.tensor([0, 0, 0, 1, 1, 1, 1, 1])


def estimate(constraint, *arguments):
    return sosp.audit([lambda: constraint(*arguments)], [constraint]).estimates[constraint.name]


@pytest.mark.parametrize(
    ("metric", "rate"),
    [
        ("recall", 3 / 5),
        ("precision", 3 / 4),
        ("false_positive_rate", 1 / 3),
        ("positive_rate", 0.5),
    ],
)
def test_rates_are_the_true_ones(metric, rate):
    bound = sosp.RateBound(metric, at_least=0.1, at_most=0.9)
    assert estimate(bound, LOGITS[:, None], TARGET).tolist() == pytest.approx(
        [rate - 0.9, 0.1 - rate]
    )


@pytest.mark.parametrize(
    ("kind", "gaps"),
    [
        ("demographic", [2 / 3 - 1 / 2, 2 / 5 - 1 / 2]),
        ("opportunity", [1 / 2 - 3 / 5, 2 / 3 - 3 / 5]),
        ("odds", [[1 - 1 / 3, -1 / 3], [1 / 2 - 3 / 5, 2 / 3 - 3 / 5]]),
    ],
)
def test_gaps_are_the_true_ones(kind, gaps):
    found, gaps = (
        estimate(sosp.GroupParity(0.1, groups=2, kind=kind), LOGITS, GROUP, TARGET),
        torch.tensor(gaps),
    )
    torch.testing.assert_close(found.float(), torch.stack([gaps, -gaps]) - 0.1)


@pytest.mark.parametrize("scale", [0.5, 10])
def test_rescaled_logits_meet_no_bound(scale):
    parity, logits, group = sosp.GroupParity(0, groups=2), LOGITS.repeat(500), GROUP.repeat(500)
    torch.testing.assert_close(
        parity(scale * logits, group), parity(logits, group), atol=1e-3, rtol=0
    )


def population(size, groups=3):
    group = torch.multinomial(torch.tensor([0.6, 0.37, 0.03][:groups]), size, replacement=True)
    inputs = torch.cat([torch.randn(size, 2), F.one_hot(group, 3)], 1)
    return inputs, (2 * inputs[:, 0] + group - 1 + torch.randn(size) > 0).float(), group


def trained(constraint, call, steps=600, bias=0.0):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 1), nn.Flatten(0))
    nn.init.constant_(model[0].bias, bias)
    optimizer = sosp.SCPD(model.parameters(), [constraint])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        inputs, target, group = population(64)  # one batch in seven lacks the third group
        logits = model(inputs)
        call(logits, target, group)
        optimizer.constrain(F.binary_cross_entropy_with_logits(logits, target)).backward()
        optimizer.step(), optimizer.zero_grad(), scheduler.step()
    inputs, target, group = population(100_000)
    return (model(inputs) > 0).float(), target, group


def test_parity_is_met_with_a_group_that_batches_lack():
    parity = sosp.GroupParity(0.05, groups=3)
    predicted, target, group = trained(parity, lambda logits, _, group: parity(logits, group))
    gaps = [abs(predicted[group == at].mean() - predicted.mean()) for at in range(3)]
    assert 0.02 < max(gaps) < 0.08  # 0.3 without the bound
    assert (predicted == target).float().mean() > 0.8


@pytest.mark.parametrize("bias", [0.0, -6.0])
def test_a_recall_is_met_also_from_a_start_without_positives(bias):
    recall = sosp.RateBound("recall", at_least=0.95)
    predicted, target, _ = trained(recall, lambda logits, y, _: recall(logits, y), bias=bias)
    assert predicted[target == 1].mean() == pytest.approx(0.95, abs=0.02)


def test_a_precision_is_met():
    precision = sosp.RateBound("precision", at_least=0.93)
    predicted, target, _ = trained(precision, lambda logits, y, _: precision(logits, y))
    assert target[predicted == 1].mean() == pytest.approx(0.93, abs=0.02)


@pytest.mark.parametrize("indexed", [False, True])
def test_every_sample_stays_below_its_bound(indexed):
    """The best line under x² on [0, 1] is the tangent at 1/2."""
    torch.manual_seed(0)
    model, data = nn.Linear(1, 1), torch.rand(1000, 1)
    below = sosp.Inequality(size=1000) if indexed else sosp.EverySample()
    optimizer = sosp.SCPD(model.parameters(), [below])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    for rows in torch.randint(1000, (800, 32)):
        excess = model(data[rows]) - data[rows].square()
        below(excess, **({"index": rows} if indexed else {}))
        optimizer.constrain(-excess.mean()).backward()
        optimizer.step(), optimizer.zero_grad(), scheduler.step()
    excess = model(data) - data.square()
    assert excess.max() < 3e-3 and excess.mean().item() == pytest.approx(-1 / 12, abs=0.01)


def test_chunks_pool_every_sample_by_the_worst():
    level, every = torch.tensor(2.0, requires_grad=True), sosp.EverySample()

    def closure(caps):
        every(level - caps)
        return -level

    chunks = [partial(closure, torch.tensor(caps)) for caps in ([5.0, 6], [9.0, 1, 4], [7.0])]
    assert sosp.certify([level], chunks, [every]).feasibility == 1
    sosp.SCPD([level], [every]).restore_feasibility(chunks)
    assert level.item() == pytest.approx(1, abs=1e-5)
    assert sosp.certify([level], chunks, [every]).multipliers[every.name].item() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(2, 4), (4, 2), (2, 2, 2)])
@pytest.mark.parametrize("spectral", [False, True])
def test_the_nearest_weight_is_found(shape, spectral):
    """Both singular values end at 1, so for the spectral norm they are equal."""
    target = 9 * normal(*shape)
    left, values, right = torch.linalg.svd(target.flatten(1), full_matrices=False)
    weight = (0.1 * target).requires_grad_()
    constraint = sosp.SpectralNorm(weight, 1) if spectral else sosp.Orthogonal(weight)
    result = sosp.ICPD([weight], [constraint]).solve(lambda: (weight - target).square().sum())
    assert values.min() > 1 and result.status == "converged"
    torch.testing.assert_close(weight.flatten(1), left @ right, atol=1e-5, rtol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_follows_the_copied_weight_and_owns_no_parameters(clone):
    layer = nn.Linear(2, 2)
    layer, constraint = clone((layer, sosp.Orthogonal(layer.weight)))
    nn.init.eye_(layer.weight)
    assert not constraint().any() and not constraint.state_dict()


PARITY, RECALL = sosp.GroupParity(0.1, groups=2), sosp.RateBound("recall", at_least=0.5)
LIVE = LOGITS.clone().requires_grad_()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: PARITY(LIVE.sigmoid()[:, None], GROUP), "probabilities"),
        (lambda: PARITY(torch.stack([LIVE, LIVE], 1).softmax(1)[:, 1], GROUP), "probabilities"),
        (lambda: PARITY(torch.stack([LIVE, LIVE], 1), GROUP), "one logit for each sample"),
        (lambda: PARITY(LIVE > 0, GROUP), "floating-point"),
        (lambda: PARITY(LIVE, GROUP + 1), "holds 2, which is out of range"),
        (lambda: PARITY(LIVE, F.one_hot(GROUP)), "one-hot"),
        (lambda: PARITY(LIVE, GROUP, weight=1), "sets weight="),
        (lambda: RECALL(LIVE, 2 * TARGET - 1), "holds -1"),
        (lambda: sosp.RateBound("positive_rate", at_most=1)(LIVE.view(4, 2)), "one logit"),
        (lambda: RECALL(LIVE), "true labels"),
        (lambda: sosp.GroupParity(0.1, groups=2, kind="odds")(LIVE, GROUP), "true labels"),
        (lambda: sosp.GroupParity(3, groups=2), "bound=3"),
        (lambda: sosp.GroupParity(0.1, groups=1), "groups=1"),
        (lambda: sosp.RateBound("auc", at_least=0.5), "metric='auc'"),
        (lambda: sosp.RateBound("recall"), "one of them"),
        (lambda: sosp.RateBound("recall", at_least=0.6, at_most=0.5), "one of them"),
        (lambda: sosp.EverySample()(LIVE.mean()), "samples first"),
        (lambda: sosp.Orthogonal(nn.Linear(2, 2)), "layer.weight"),
        (lambda: sosp.Orthogonal(nn.Linear(2, 2).weight.T), "parameter itself"),
        (lambda: sosp.SpectralNorm(LIVE, 1), "a matrix"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()


def test_probabilities_without_a_graph_get_a_warning():
    with pytest.warns(UserWarning, match="probabilities"):
        PARITY(LOGITS.sigmoid().repeat(2), GROUP.repeat(2))


def test_a_nan_logit_is_not_counted_as_a_negative():
    with pytest.raises(sosp.NonFiniteError):
        estimate(RECALL, LOGITS * torch.nan, TARGET)
