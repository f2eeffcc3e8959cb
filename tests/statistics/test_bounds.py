"""Exact bounds against the enumerated distributions, and asymptotic ones against simulations."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchsosp.statistics.counts import quantile_ranks, rate_bounds
from torchsosp.statistics.means import FEWEST_CHUNKS, FEWEST_ROWS, mean_bounds
from torchsosp.statistics.ratios import Ratio, gap_bounds


def counted(hits, count):
    return Ratio(hits / max(1, count), count, (hits, count), np.zeros(4))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 500), st.floats(0, 1))
def test_a_rate_has_scipys_exact_interval(count, share):
    hits = round(share * count)
    expected = stats.binomtest(hits, count).proportion_ci(0.9)
    assert rate_bounds(hits, count, 0.05) == pytest.approx(tuple(expected), abs=1e-8)


def test_a_gap_keeps_its_level_for_all_rates_and_shares():
    total = 9
    outcomes = [
        (a, n, b) for n in range(total + 1) for a in range(n + 1) for b in range(total - n + 1)
    ]
    cells = [((a, n), (b, total - n), (total - n, total)) for a, n, b in outcomes]
    upper = np.array([gap_bounds(*(counted(*one) for one in cell), 0.2)[1] for cell in cells])
    hits, count, other_hits = np.array(outcomes).T
    share, p, q = (x[..., None] for x in np.meshgrid(*[np.linspace(0.01, 0.99, 15)] * 3))
    chances = stats.binom.pmf(count, total, share) * stats.binom.pmf(hits, count, p)
    chances *= stats.binom.pmf(other_hits, total - count, q)
    assert 0 < (chances * (upper < (1 - share) * (p - q))).sum(-1).max() <= 0.2


def test_a_gaps_interval_is_little_wider_than_the_normal_one():
    lower, upper = gap_bounds(counted(150, 1000), counted(300, 2000), counted(2000, 3000), 0.025)
    normal = 1.96 * 2 / 3 * (0.15 * 0.85 * (1 / 1000 + 1 / 2000)) ** 0.5
    assert normal < min(-lower, upper) and max(-lower, upper) < 1.25 * normal


def test_the_largest_of_59_bounds_the_95th_percentile():
    assert [quantile_ranks(count, 0.05, 0.05)[1] for count in (58, 59)] == [-1, 0]
    assert quantile_ranks(1000, 0.0, 0.05) == (0, -1)


SAMPLERS = {
    "normal": (lambda rng, size: rng.normal(size=size), 0),
    "lognormal": (lambda rng, size: rng.lognormal(0, 2, size), np.exp(2)),
    "pareto": (lambda rng, size: rng.pareto(2.2, size), 1 / 1.2),
    "rare events": (lambda rng, size: rng.random(size) < 0.002, 0.002),
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("presence", [1.0, 0.02])
def test_a_mean_keeps_its_level_or_has_no_bounds(name, presence):
    (draw, truth), rng, size = SAMPLERS[name], np.random.default_rng(0), (20, 1000, 100)
    members = rng.random(size) < presence
    counts = torch.tensor(members.sum(-1)).double()
    means = torch.tensor((draw(rng, size) * members).sum(-1)) / counts.clamp_min(1)
    found = mean_bounds(means, counts, 0.025, FEWEST_CHUNKS)
    wrong = (found.lower > truth) | (found.upper < truth)
    # Forty lognormal samples seldom hold the values that make the mean, and nothing shows that.
    assert wrong.double().mean() <= (0.15 if (name, presence) == ("lognormal", 0.02) else 0.06)


@pytest.mark.parametrize("chunks", [5, 20])
@pytest.mark.parametrize("events", [1, 3, 8, 20])
def test_a_rate_of_a_few_events_in_all_keeps_its_level(chunks, events):
    truth = events / chunks / 200
    rates = torch.tensor(np.random.default_rng(0).binomial(200, truth, (chunks, 2000)) / 200)
    found = mean_bounds(rates, torch.full_like(rates, 200), 0.025, FEWEST_CHUNKS)
    assert (found.upper < truth).double().mean() <= 0.025


def test_a_mean_of_uneven_sequences_keeps_its_level():
    rng, size = np.random.default_rng(0), (FEWEST_ROWS, 2000)
    values = (rng.random(size) < 0.2) + rng.normal(0, 0.1, size)
    lengths = np.ceil(rng.lognormal(3, 0.5, size))
    found = mean_bounds(torch.tensor(values), torch.tensor(lengths), 0.025, FEWEST_ROWS)
    assert found.upper.isfinite().all() and (found.upper < 0.2).double().mean() <= 0.025


@pytest.mark.parametrize("arguments", [(5, 3, 0.05), (-1, 3, 0.05), (1, 3, 2)])
def test_impossible_counts_are_refused(arguments):
    with pytest.raises(ValueError, match="hits <= count"):
        rate_bounds(*arguments)
