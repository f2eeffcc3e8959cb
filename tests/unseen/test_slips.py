"""Ordinary slips must not make an audit say "holds", and correct use must raise no alarm."""

import json
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data

import torchsosp as sosp
from tests.releases import HAS_TORCHSCRIPT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def says(words, chunks, constraint):
    report = sosp.audit(chunks, constraint)
    return not report and report.status == "undecided" and words in str(report)


LOGITS = torch.randn(400, generator=torch.Generator().manual_seed(0)) + 3
REPEATS = {
    "one chunk again and again": [LOGITS[:100]] * 3,
    "overlapping": [LOGITS[:250], LOGITS[200:]],
    "two epochs": [LOGITS, LOGITS.flip(0)],
    "within a chunk": [LOGITS.repeat_interleave(2)],
    "hard predictions": [(LOGITS - 2).sign()] * 2,
}


@pytest.mark.parametrize("name", REPEATS)
def test_repeated_data(name):
    rate = sosp.RateBound("positive_rate", at_least=0.5)
    assert says("repeated", sosp.chunks(rate, REPEATS[name]), rate)


def test_chunks_that_agree_or_come_twice_prove_nothing():
    bound = sosp.Inequality()
    assert says("same value", [lambda: bound(100 * torch.zeros(30).mean() - 0.1)] * 10, bound)
    assert says("repeated", [partial(bound, x - 9) for x in torch.randn(10).repeat(2)], bound)


def test_only_a_value_of_the_weights_is_exact():
    layer, bound, kept = nn.Linear(2, 2), sosp.Inequality(), {}
    assert (
        sosp.audit([lambda: bound(layer.weight.norm() - 9)], bound).rows[0].basis == "no sampling"
    )
    layer.register_forward_hook(lambda _, __, output: kept.update(output=output))
    rare = sosp.Inequality(lambda: (kept["output"] > 9).float().mean() - 1e-3)
    assert says("same value", sosp.chunks(layer, torch.randn(6, 8, 2)), rare)


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(1), partial(F.dropout, p=0.1)])
def test_training_mode(layer):
    rate = sosp.RateBound("positive_rate", at_least=0.1)
    assert says("eval()", [lambda: rate(layer(LOGITS[:, None]))], rate)


@pytest.mark.parametrize("squash", [torch.sigmoid, F.logsigmoid])
def test_probabilities(squash, recwarn):
    parity, group, shift = sosp.GroupParity(0.1, groups=2), (LOGITS > 3).long(), torch.tensor(-3.0)
    assert says("probabilities", [lambda: parity(squash(2 * (LOGITS + shift)), group)], parity)
    made_before = squash(2 * (LOGITS + shift))
    assert says("probabilities", [lambda: parity(made_before, group)], parity)
    shift = nn.Parameter(shift)
    assert says("probabilities", [lambda: parity(squash((LOGITS + shift) / 9), group)], parity)
    assert sosp.audit([lambda: parity(LOGITS + 4 * shift, group)], parity)  # no one is chosen


@pytest.mark.parametrize("offset", [0.5, -0.3])
def test_a_models_own_logits_may_lie_anywhere(offset):
    model = nn.Sequential(nn.Linear(1, 1), nn.Sigmoid(), nn.Linear(1, 1))
    x, rate = torch.randn(200, 1), sosp.RateBound("positive_rate", at_most=1)
    nn.init.constant_(model[0].weight, 3), nn.init.constant_(model[2].weight, 1.1)
    nn.init.constant_(model[2].bias, 2 * offset - 0.55)
    assert sosp.audit([lambda: rate(model(x)[:, 0] / 2)], rate)


def measured(kind, model):
    """A closure of a batch of inputs, and its constraint, which holds by far."""
    if kind == "rate":
        rate = sosp.RateBound("positive_rate", at_most=1)
        return lambda x: rate(model(x)), rate
    own = sosp.Inequality(at_most=99)
    return lambda x: own(model(x).mean()), own


@pytest.mark.parametrize("kind", ["rate", "own"])
@pytest.mark.parametrize("slip", ["epochs", "windows", "replacement"])
def test_rows_that_come_again_in_other_chunks(slip, kind):
    x, (measure, constraint) = torch.randn(200, 4), measured(kind, nn.Linear(4, 1))
    batches = {
        "epochs": torch.cat([torch.randperm(200), torch.randperm(200)]).view(8, 50),
        "windows": torch.arange(200).unfold(0, 50, 20),
        "replacement": torch.randint(200, (8, 50)),
    }[slip]
    assert says("repeated", sosp.chunks(measure, x[batches]), constraint)


@pytest.mark.parametrize("kind", ["rate", "own"])
@pytest.mark.parametrize("levels", [2, 3, 5])
def test_discrete_rows_may_be_equal_by_chance(levels, kind):
    measure, constraint = measured(kind, nn.Linear(4, 1))
    assert sosp.audit(sosp.chunks(measure, torch.randint(levels, (8, 200, 4)).float()), constraint)


def test_a_chunk_may_repeat_its_own_rows_and_share_fixed_ones():
    model, fixed = nn.Linear(4, 1), torch.randn(30, 4)
    for layout in (lambda x: x.repeat(2, 1)), (lambda x: torch.cat([x, fixed])):
        measure, own = measured("own", lambda x, layout=layout: model(layout(x)))
        assert sosp.audit(sosp.chunks(measure, torch.randn(6, 60, 4)), own)


def test_sequences_may_begin_alike():
    logits, drift = torch.randn(40, 30, 3), sosp.KLBound(9)
    logits[:, :15] = logits[0, :15]
    assert sosp.audit([lambda: drift(logits, 0 * logits)], drift)


@pytest.mark.skipif(not HAS_TORCHSCRIPT, reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("layer", [nn.Dropout, partial(nn.BatchNorm1d, 1)])
def test_training_mode_under_torchscript(layer):
    model, rate = torch.jit.script(layer()), sosp.RateBound("positive_rate", at_least=0.1)
    assert says("eval()", [lambda: rate(model(LOGITS[:, None]))], rate)
    assert sosp.audit([lambda: rate(model.eval()(LOGITS[:, None]))], rate)


def test_sorted_chunks():
    model, bound, x = nn.Linear(1, 1), sosp.Inequality(), torch.randn(600, 1)
    y = (x + torch.randn(600, 1) > 0).float()

    def measure(rows):
        bound(model(x[rows]).mean() - 9)
        return F.binary_cross_entropy_with_logits(model(x[rows]), y[rows])

    assert says("sorted", sosp.chunks(measure, x[:, 0].argsort().chunk(10)), bound)
    assert "ratio" in str(sosp.audit(sosp.chunks(measure, torch.arange(600).chunk(10)), bound))
    with pytest.warns(UserWarning, match="sorted"):
        chunks = sosp.chunks(measure, y[:, 0].argsort().chunk(10))
        assert not sosp.certify(model.parameters(), chunks, [bound], sampled=True)


def test_calibrate_refuses_training_data_and_gives_up_at_once_on_too_few_samples():
    shift, recall, passes = (
        torch.zeros((), requires_grad=True),
        sosp.RateBound("recall", at_least=0.99),
        [],
    )

    def measure(logits):
        passes.append(recall(logits + shift, torch.ones_like(logits)))
        return shift.square()

    optimizer, training = sosp.SCPD([shift], [recall]), sosp.chunks(measure, [LOGITS[:300] - 2])
    with pytest.raises(ValueError, match="both lists"):
        optimizer.calibrate(training, sosp.chunks(measure, [LOGITS[250:].flip(0) - 2]))
    passes.clear()
    report = optimizer.calibrate(training, sosp.chunks(measure, [LOGITS[300:] - 2]))
    assert report.hopeless and "that takes 368" in str(report) and len(passes) <= 3


def test_reports_are_true_only_for_a_pass_and_go_into_json():
    x = torch.ones(2, requires_grad=True)
    reports = [sosp.certify([x], lambda: x @ x), sosp.ICPD([x]).solve(lambda: x @ x)]
    assert list(map(bool, reports)) == [False, True]
    first, second = (json.loads(json.dumps(one.to_dict(), allow_nan=False)) for one in reports)
    assert first["min_curvature"] is None and second["certificate"]["passed"]


def test_entries_that_occur_once_are_judged_one_by_one():
    bound, values = sosp.Inequality(size=20_000), -torch.rand(20_000)
    values[123] = 1
    report = sosp.audit(
        sosp.chunks(lambda rows: bound(values[rows], index=rows), torch.arange(20_000).chunk(4)),
        bound,
    )
    assert [row.label for row in report.rows if row.verdict != "holds"] == ["[123]"]


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("sampler", "status"),
    [
        (partial(data.RandomSampler, range(200)), "holds"),
        (partial(data.RandomSampler, range(200), True, 2000), "undecided"),
        (partial(data.WeightedRandomSampler, range(1, 201), 150, False), "undecided"),
    ],
)
def test_a_loader_that_resamples_its_rows(sampler, status, batched):
    torch.manual_seed(0)
    rows, bound = (torch.randn(200) + 2)[:, None], sosp.RateBound("positive_rate", at_least=0.6)
    options = {"batch_size": 50, "sampler": sampler()}
    if batched:
        options = {"batch_sampler": data.BatchSampler(sampler(), 50, False)}
    loader = data.DataLoader(rows, **options)
    report = sosp.audit(sosp.chunks(lambda logits: bound(logits[:, 0]), loader), [bound])
    assert report.status == status
    assert any("sampler" in note for note in report.notes) == (status == "undecided")
