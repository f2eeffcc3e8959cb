"""Rates with classes, masks, weights and named groups, against counts by hand."""

import json

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsosp as sosp
from tests.known import normal
from torchsosp.minibatch.dual import rule

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def by_hand(metric, predicted, target, weight, label):
    said, true = predicted == label, target == label
    hit, among = {
        "recall": (said, true),
        "precision": (true, said),
        "false_positive_rate": (said, ~true),
        "positive_rate": (said, said | ~said),
        "accuracy": (predicted == target, said | ~said),
        "f1": (said & true, said | true),
    }[metric]
    rate = (weight * (hit & among)).sum() / (weight * among).sum()
    return float(2 * rate / (1 + rate) if metric == "f1" else rate)


def estimates(constraint, *arguments, **options):
    report = sosp.audit([lambda: constraint(*arguments, **options)], constraint)
    return [row.estimate for row in report.rows]


def drawn(seed):
    generator = torch.Generator().manual_seed(seed)
    target, group, mask = (torch.randint(n, (30, 4), generator=generator) for n in (3, 2, 5))
    logits, weight = normal(30, 4, 3, seed=seed), normal(30, 4, seed=seed + 1).exp()
    return logits, target.masked_fill(mask == 1, -100), group, mask > 0, weight, weight * (mask > 1)


@pytest.mark.parametrize(
    "metric", ["recall", "precision", "f1", "false_positive_rate", "positive_rate", "accuracy"]
)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 99))
def test_rates_of_each_class(metric, seed):
    logits, target, _, mask, weight, counted = drawn(seed)
    labels = range(1 if metric == "accuracy" else 3)
    expected = [by_hand(metric, logits.argmax(-1), target, counted, at) for at in labels]
    bound = sosp.RateBound(metric, at_least=0.5, classes=3)
    found = estimates(
        bound,
        logits.masked_fill(~mask[..., None], torch.nan),
        target,
        mask=mask,
        sample_weight=weight,
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "metrics"),
    [
        ("odds", ["false_positive_rate", "recall"]),
        ("accuracy", ["accuracy"]),
        ("precision", ["precision"]),
    ],
)
def test_gaps_of_each_class(kind, metrics):
    logits, target, group, mask, weight, counted = drawn(0)
    parity, predicted = sosp.GroupParity(0.1, groups=2, kind=kind, classes=3), logits.argmax(-1)
    expected = [
        by_hand(m, predicted, target, counted * (group == g), at)
        - by_hand(m, predicted, target, counted, at)
        for m in metrics
        for at in range(1 if kind == "accuracy" else 3)
        for g in (0, 1)
    ]
    assert estimates(
        parity, logits, group, target, mask=mask, sample_weight=weight
    ) == pytest.approx(expected)


class Column:
    """As a slice of a pandas Series, it cannot be indexed from 0."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_groups_as_people_have_them():
    logits, codes = normal(20), np.arange(20) % 2
    expected = sosp.GroupParity(0.1, groups=np.int64(2))(logits, torch.from_numpy(codes))
    named, words = sosp.GroupParity(0.1, groups=["f", "m"], name="sex"), np.array(["f", "m"])[codes]
    for group in (codes, Column(codes[:, None]), codes.astype(object), tuple(words), Column(words)):
        torch.testing.assert_close(named(logits, group), expected)
    report = sosp.audit([lambda: named(logits, words)], named)
    assert (
        json.loads(json.dumps(report.to_dict(), allow_nan=False))["rows"][1]["label"]
        == "gap of group m"
    )
    for constraint, group in (
        (named, ["x"] * 20),
        (sosp.GroupParity(0.1, groups=2, name="sex"), words),
    ):
        with pytest.raises(TypeError, match="group of 'sex'"):
            constraint(logits, group)


@pytest.mark.parametrize("metric", ["precision", "f1", "parity"])
def test_parts_of_one_sample_give_the_whole_batchs_gradient_and_rate(metric, monkeypatch):
    # Without a penalty the multipliers stay those given, whatever the units measure.
    monkeypatch.setattr(rule, "penalties", lambda layout, scale, *_: 0 * scale)

    def run(part):
        weight = normal(4, 3).requires_grad_()
        options = {"classes": 3, "multiplier": torch.tensor([1.0, 0, 2]), "name": "rate"}
        if metric == "parity":
            bound = sosp.GroupParity(
                0.01, groups=3, **options | {"multiplier": normal(2, 3, 3).abs()}
            )
        else:
            bound = sosp.RateBound(metric, at_least=0.9, **options)
        optimizer = sosp.Constrained(torch.optim.SGD([weight], 0.0), [bound])
        for step in range(2):
            optimizer.zero_grad()
            for x, y in zip(
                normal(12, 4, seed=step).split(part),
                (torch.arange(12) % 3).split(part),
                strict=True,
            ):
                bound(x @ weight, y)
                (optimizer.constrain(1e-3 * weight.sum()) * part / 12).backward()
            optimizer.step()
        return weight.grad, optimizer.stats["violation"]

    assert run(12)[0].abs().max() > 0.01
    torch.testing.assert_close(run(1), run(12))


def test_the_divergence_is_torchs_own():
    logits, reference, mask = (
        normal(5, 4, 3).requires_grad_(),
        normal(5, 4, 3, seed=1),
        normal(5, 4) > 0,
    )
    expected = F.kl_div(
        reference.log_softmax(-1), logits.log_softmax(-1), reduction="none", log_target=True
    )
    value = sosp.KLBound(0.1)(logits, reference, mask)
    torch.testing.assert_close(value, expected.sum(-1)[mask].mean() - 0.1)
    logits, bound = normal(200, 3), sosp.KLBound(0.1)
    assert sosp.audit([lambda: bound(logits, logits + 0.1 * normal(200, 3, seed=1))], bound)
    with pytest.raises(ValueError, match="one shape"):
        bound(logits, reference)


def test_slopes_have_the_signs_that_are_asked_for():
    x, monotonic = normal(400, 3), sosp.Monotonic([0], [2], exceptions=0.02)

    def measure(sign):
        return monotonic(x.requires_grad_()[:, 0].exp() + sign * 2 * x[:, 2], x)

    torch.testing.assert_close(measure(1), torch.stack([-x[:, 0].min().exp(), x.new_tensor(2)]))
    assert sosp.audit([lambda: measure(-1)], monotonic)
    assert sosp.audit([lambda: measure(1)], monotonic).status == "violated"
    with pytest.raises(ValueError, match="requires_grad_"):
        monotonic(x.sum(1), x.detach())
