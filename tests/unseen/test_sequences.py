"""The unit of evidence is the sequence that was drawn, however many positions it has."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchsosp as sosp
from torchsosp.statistics.ratios import ratios


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def scores(chances, length):
    """Positive with each sequence's own chance."""
    return 9 * (chances[:, None] - torch.rand(len(chances), length))


def row_of(constraint, *arguments, **options):
    return sosp.audit([partial(constraint, *arguments, **options)], constraint).rows[0]


def bounds(constraint, *arguments, **options):
    """Those of an audit, without its checks, which take most of the time."""
    return constraint.quantities([constraint.forward(*arguments, **options).tally()], 0.05)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 999))
def test_rates_and_their_covariances_are_those_of_the_sequences(seed):
    rng, size = np.random.default_rng(seed), (12, 6)
    logits, weight, group = rng.normal(size=size), rng.random(size), rng.integers(3, size=size)
    parity, chunks = sosp.GroupParity(0.1, groups=3), (slice(5), slice(5, 12))
    calls = [
        parity.forward(torch.tensor(logits[c]), group[c], sample_weight=weight[c]) for c in chunks
    ]
    for at, found in enumerate(ratios([call.tally() for call in calls])):
        rates, errors = [], []
        for hit, among in (logits > 0, group == at), (logits > 0, group != at), (group != at, 1):
            hits, totals = (weight * among * hit).sum(1), (weight * among).sum(1)
            rates.append(hits.sum() / totals.sum())
            errors.append((hits - rates[-1] * totals) / totals.sum())
        assert [one.rate for one in found] == pytest.approx(rates)
        own = np.stack([one.errors for one in found])
        np.testing.assert_allclose(own @ own.T, np.inner(errors, errors), atol=1e-12)


@pytest.mark.parametrize("hits", [0, 3, 20, 40])
def test_sequences_that_are_all_right_or_all_wrong_count_as_single_samples(hits):
    logits = scores((torch.arange(40) < hits).float(), 30)
    row = row_of(sosp.RateBound("positive_rate", at_least=0.5), logits)
    exact = stats.binomtest(hits, 40).proportion_ci(0.95)
    assert (row.lower, row.upper) == pytest.approx(tuple(exact), abs=0.035)
    assert row.basis == "asymptotic"


@pytest.mark.parametrize("count", [2, 8, 40])
@pytest.mark.parametrize("hard_length", [20, 40])
def test_a_rate_keeps_its_level_where_a_fifth_of_the_sequences_are_hard(count, hard_length):
    rate, wrong = sosp.RateBound("positive_rate", at_least=0.5), 0
    truth = (0.8 * 20 * 0.98 + 0.2 * hard_length * 0.2) / (0.8 * 20 + 0.2 * hard_length)
    for hard in torch.rand(60, count) < 0.2:
        mask = torch.arange(40) < torch.where(hard, hard_length, 20)[:, None]
        wrong += bounds(rate, scores(torch.where(hard, 0.2, 0.98), 40), mask=mask).lower > truth
    assert wrong <= 3


@pytest.mark.parametrize("count", [4, 40])
def test_a_gap_keeps_its_level_where_each_sequence_is_in_one_group(count):
    parity, wrong = sosp.GroupParity(0.1, groups=2), 0
    for group in torch.randint(2, (60, count)):
        chances = torch.where(torch.rand(count) < 0.2 * group, 0.9, 0.1)
        found = bounds(parity, scores(chances, 20), group[:, None])
        wrong += not found.lower[1] <= 0.2 * 0.8 / 2 <= found.upper[1]
    assert wrong <= 3


@pytest.mark.parametrize("length", [1, 5])
def test_each_group_and_class_has_the_interval_of_its_own_positions(length):
    logits, target = torch.randn(90, length, 3), torch.randint(3, (90, length))
    group = torch.randint(2, (90, length))
    recall = sosp.RateBound("recall", at_least=0.1, classes=3, groups=2, ignore_index=0)
    rows = sosp.audit([lambda: recall(logits, group, target)], recall, confidence=0.8).rows
    alone = sosp.RateBound("positive_rate", at_least=0.1)
    for row, (label, at) in zip(rows, [(1, 0), (1, 1), (2, 0), (2, 1)], strict=True):
        hits, mask = (logits.argmax(-1) == label).float() - 0.5, (target == label) & (group == at)
        found = bounds(alone, hits[..., None], mask=mask)  # each of the four has a risk of 0.05
        assert row.label == f"recall of class {label} in group {at}"
        assert row[2:5] == pytest.approx([float(one) for one in found[:3]])


def test_few_sequences_are_undecided_and_the_report_says_how_many_it_takes():
    rate, drift = sosp.RateBound("positive_rate", at_least=0.9), sosp.KLBound(9)
    own, logits = sosp.Inequality(at_most=9), torch.randn(36, 200, 2)

    def reports(count):
        part = logits[:count]
        yield sosp.audit([lambda: rate(part[..., 0] + 9)], rate)
        yield sosp.audit([lambda: drift(part, 0 * part)], drift)
        yield sosp.audit(sosp.chunks(lambda one: own(one.mean()), part.chunk(6)), own)

    for report, needed in zip(reports(6), (36, 30, 30), strict=True):
        assert report.status == "undecided" and f"takes {needed}" in str(report)
    assert all(reports(36))


def test_chunks_that_are_sequences_must_be_many_and_in_random_order():
    own, values = sosp.Inequality(at_most=9), torch.randn(40, 1) + torch.randn(40, 30)

    def status(sequences):
        return sosp.audit(sosp.chunks(lambda one: own(one.mean()), sequences), own).status

    assert status(values) == "holds"
    assert status(values[:8]) == status(values[values.mean(1).argsort()]) == "undecided"
