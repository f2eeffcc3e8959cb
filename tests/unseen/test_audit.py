"""`audit` and `calibrate` on populations whose true values are known."""

import copy
import math
import re
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsosp as sosp
from tests.optimizers import assert_identical


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def calls(constraint, values, **columns):
    rows = range(len(values))
    return [partial(constraint, values[i], **{k: v[i] for k, v in columns.items()}) for i in rows]


@pytest.mark.parametrize(("mean", "status"), [(-1, "holds"), (0, "undecided"), (1, "violated")])
def test_the_three_verdicts(mean, status):
    bound, values = sosp.Inequality(name="mean"), mean + 0.3 * torch.randn(20, 2)
    report = sosp.audit(calls(bound, values), [bound])
    assert report.status == status and "mean[1]" in str(report) and "asymptotic" in str(report)
    torch.testing.assert_close(report.estimates["mean"].float(), values.mean(0))
    assert (report.lower["mean"] < mean).all() and (mean < report.upper["mean"]).all()


def test_bounds_hold_for_all_entries_together():
    bound = sosp.Inequality(name="mean")
    reports = [
        sosp.audit(calls(bound, torch.randn(8, 50)), bound, confidence=0.8) for _ in range(50)
    ]
    assert (
        sum(bool((r.lower["mean"] > 0).any() | (r.upper["mean"] < 0).any()) for r in reports) <= 10
    )


def test_weights_and_strict_values_count():
    bound, weight = sosp.Inequality(name="mean"), torch.tensor([0.0, 1, 2, 3, 2, 2])
    strict = torch.tensor([torch.nan, 1.1, 1.3, 0.9, 1.0, 1.2])
    report = sosp.audit(calls(bound, -torch.ones(6), weight=weight, strict=strict), [bound])
    assert report.estimates["mean"].item() == pytest.approx(1.08) and report.status == "violated"


def test_it_says_how_much_more_data_would_decide():
    bound = sosp.RateBound("positive_rate", at_most=0.5)
    logits = torch.tensor([1.0] * 45 + [-1.0] * 55)
    advice = str(sosp.audit([lambda: bound(logits)], [bound])).splitlines()[-1]
    factor = float(advice.split("about ")[1].split()[0])
    statuses = [sosp.audit([lambda n=n: bound(logits.repeat(n))], bound).status for n in (3, 5)]
    assert 3 < factor < 5 and statuses == ["undecided", "holds"]


def test_what_cannot_be_bounded_is_undecided():
    bound, equal = sosp.Inequality(name="bound"), sosp.Equality(name="equal")
    few = sosp.audit(calls(bound, torch.randn(3) - 99), [bound])
    assert "Too few chunks" in str(few) and "takes 5" in str(few)
    rare = sosp.audit(calls(bound, torch.randn(8) - 99, weight=[1, 1] + [0] * 6), [bound])
    assert rare.upper["bound"] == torch.inf and "cannot be bounded" in str(rare)
    no_errors = calls(bound, torch.full([8], -0.01), weight=[3] * 8)
    reports = [few, rare, sosp.audit(no_errors, bound), sosp.audit([lambda: None], bound)]
    reports.append(sosp.audit(calls(equal, 1e-9 * torch.randn(8)), equal))
    assert {report.status for report in reports} == {"undecided"}
    assert "heavy tails" in str(
        sosp.audit(calls(bound, torch.randn(20) + 99 * torch.eye(20)[0]), bound)
    )


def test_values_without_sampling_are_judged_as_they_are():
    weight = torch.eye(2)
    listed = [sosp.Orthogonal(weight), sosp.SpectralNorm(weight, 2), sosp.Box(weight, -1, 1)]
    assert sosp.audit([lambda: None], listed).status == "holds"
    weight *= 3
    assert set(sosp.audit([lambda: None], listed).verdicts.values()) == {"violated"}


@pytest.mark.parametrize(
    ("coupling", "status"), [(0.5, "holds"), (1.0, "undecided"), (2, "violated")]
)
def test_a_sampled_matrix_is_judged_by_its_eigenvalues(coupling, status):
    matrix, noise = sosp.Semidefinite(), 0.05 * torch.randn(20, 2, 2)
    values = torch.tensor([[1, coupling], [coupling, 1.0]]) + noise + noise.mT
    assert sosp.audit(calls(matrix, values), matrix).status == status


@pytest.mark.parametrize(
    ("exceptions", "worst", "status"),
    [(0, -1, "undecided"), (0, 1, "violated"), (0.01, 1, "holds"), (0.001, -1, "undecided")],
)
def test_every_sample_holds_only_up_to_its_exceptions(exceptions, worst, status):
    every, values = sosp.EverySample(exceptions=exceptions), -1 - torch.rand(4, 250)
    values[2, 7] = worst
    assert sosp.audit(calls(every, values), every).status == status


def test_nothing_changes_and_training_closures_serve():
    model, bound = nn.Sequential(nn.BatchNorm1d(2), nn.Dropout()), sosp.Inequality()
    other = sosp.Inequality()
    optimizer, data = sosp.SCPD(model.parameters(), [bound, other]), torch.randn(6, 8, 2)

    def closure(part):
        loss = model(part).square().mean()
        bound(loss - 99), other(loss)
        optimizer.constrain(loss).backward()

    before = copy.deepcopy([model.state_dict(), torch.get_rng_state()])
    assert "model.eval()" in str(sosp.audit(sosp.chunks(closure, data), [bound]))
    model.eval()
    assert sosp.audit(sosp.chunks(closure, data), [bound]).status == "holds"
    assert_identical([model.state_dict(), torch.get_rng_state()], before)
    assert all(param.grad is None for param in model.parameters())


class Thresholds:
    """Scores are standard normal, plus 1 in group 1. Each group has a threshold to learn."""

    def __init__(self, constraint, start):
        self.constraint, self.levels = constraint, torch.tensor(start, requires_grad=True)
        self.optimizer = sosp.SCPD([self.levels], [constraint])

    def chunks(self, size):
        group = torch.randint(2, (size,))
        scores = torch.randn(size) + group

        def closure():
            self.constraint(scores - self.levels[group], group)
            return self.levels.square().sum()

        return [closure]

    def rates(self):
        return torch.special.ndtr(torch.arange(2) - self.levels.detach())


@pytest.mark.parametrize("parity", [True, False])
def test_a_holds_from_calibrate_is_seldom_wrong(parity):
    excesses = []
    for _ in range(10):
        bound = sosp.RateBound("false_positive_rate", at_most=0.2)
        run = Thresholds(sosp.GroupParity(0.08, groups=2) if parity else bound, [0.4, 0.6])
        report = run.optimizer.calibrate(run.chunks(300), run.chunks(1000), confidence=0.9)
        assert report.status == "holds"
        excesses.append(run.rates().diff().abs() / 2 - 0.08 if parity else run.rates()[0] - 0.2)
    excesses = torch.tensor(excesses)
    assert (excesses > 0).sum() <= 1 and excesses.median() > -0.05


def test_calibrate_moves_as_little_as_the_interval_asks():
    point, bound = torch.tensor([1.0, 1, 5], requires_grad=True), sosp.Inequality(name="sum")
    unit = sosp.Equality(lambda: point[2] - 4)

    def closure(noise):
        bound(point[0] + 2 * point[1] + noise)
        return point.square().sum()

    train, held_out = ([partial(closure, x) for x in 0.1 * torch.randn(10)] for _ in "ab")
    report = sosp.SCPD([point], [bound, unit]).calibrate(train, held_out)
    width = report.upper["sum"] - report.estimates["sum"]
    assert report.status == "holds" and -0.2 * width < report.upper["sum"] <= 0
    assert [((1 - point[1]) / (1 - point[0])).item(), point[2].item()] == pytest.approx(
        [2, 4], abs=1e-4
    )


def test_with_too_little_data_calibrate_changes_nothing():
    run = Thresholds(sosp.GroupParity(0.01, groups=2), [0.4, 0.6])
    before, train = run.levels.clone(), run.chunks(300)
    report = run.optimizer.calibrate(train, run.chunks(40))
    assert report.status == "undecided" and "unchanged" in str(report)
    assert torch.equal(run.levels, before)
    with pytest.raises(ValueError, match="both lists"):
        run.optimizer.calibrate(train, train)


def calibrated_gap(held_out, bound):
    """A score that has no gap in truth, with a group so small that its interval is wide."""
    model, gap = nn.Linear(1, 1), sosp.Inequality()
    nn.init.constant_(model.weight, 3), nn.init.zeros_(model.bias)

    def measure(x):
        logits = model(x[:, :1])[:, 0]
        difference = logits.sigmoid()[x[:, 1] > 1].mean() - logits.sigmoid().mean()
        gap(torch.stack([difference, -difference]) - bound)
        return F.binary_cross_entropy_with_logits(logits, (3 * x[:, 0]).sigmoid())

    chunks = (sosp.chunks(measure, torch.randn(size)) for size in [(1, 4000, 2), (10, held_out, 2)])
    return sosp.SCPD(model.parameters(), [gap]).calibrate(*chunks), model.weight.item()


def test_calibrate_shrinks_scores_whose_intervals_are_too_wide():
    report, weight = calibrated_gap(600, 0.03)
    assert report.status == "holds" and 1 < weight < 3


def test_calibrate_refuses_a_ruinous_move_and_says_what_more_data_would_buy():
    report, weight = calibrated_gap(50, 0.015)
    assert report.status == "undecided" and weight == 3
    before, move, blank, _, more, endless = map(
        float, re.findall(r"\d[\d.]*\d|\d", report.notes[-1])
    )
    assert blank == pytest.approx(math.log(2), abs=0.01) and move > (before + 3 * blank) / 4
    assert before <= endless <= more < move
