"""Every label type and layout of `cross_entropy`, ignored labels, and rates in groups."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsosp as sosp
from tests.constraints.test_classes import by_hand, drawn, estimates
from tests.known import normal
from tests.optimizers import assert_identical

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

METRICS = ["recall", "precision", "f1", "false_positive_rate", "positive_rate", "accuracy"]


@pytest.mark.parametrize(
    "dtype",
    "uint8 int8 int16 uint16 int32 uint32 uint64 float16 bfloat16 float64".split(),  # noqa: SIM905
)
def test_no_label_wraps_around(dtype):
    """-100 and 156 are one byte, and so are -1 and 255."""
    top = 127 if dtype == "int8" else 156
    target, logits = torch.tensor([0, top, top, 1]), torch.eye(200)[[0, 5, 5, 1]]
    group = torch.tensor([0, 1, 1, 1]).to(getattr(torch, dtype))
    for ignored, rates in [(-100, [1, 1 / 3]), (top - 256, [1, 1 / 3]), (top, [1, 1])]:
        bound = sosp.RateBound(
            "accuracy", at_least=0.5, groups=2, classes=200, ignore_index=ignored
        )
        assert estimates(bound, logits, group, target.to(group.dtype)) == pytest.approx(rates)


def test_bool_labels_and_an_ignored_one():
    logits, target = torch.tensor([2.0, -1, 3, 4]), torch.tensor([True, True, True, False])
    for ignored, rate in [(-100, 1 / 2), (0, 2 / 3)]:
        bound = sosp.RateBound("accuracy", at_least=0.5, ignore_index=ignored)
        assert estimates(bound, logits, target) == pytest.approx([rate])


@pytest.mark.parametrize("positions", [(), (7,), (7, 4), (7, 4, 2)])
def test_the_layouts_of_cross_entropy(positions):
    last, target = normal(*positions, 3), normal(*positions, 3, seed=1).argmax(-1)
    logits = last.movedim(-1, 1) if positions else last
    right = F.cross_entropy(1e6 * logits, target, reduction="none") < 0.5
    bound = sosp.RateBound("accuracy", at_least=0.5, classes=3)
    assert estimates(bound, logits, target) == pytest.approx([right.double().mean().item()])
    assert torch.equal(bound(logits, target), bound(last, target))
    for probabilities in logits.sigmoid(), (logits > 0).double():
        with pytest.raises(ValueError, match="target of.*class probabilities"):
            bound(logits, probabilities)


def test_class_dim_decides_where_the_shape_cannot():
    logits, target = normal(9, 3, 3), normal(9, 3, 3, seed=1).argmax(-1)
    for dim in 1, -1:
        bound = sosp.RateBound("accuracy", at_least=0.5, classes=3, class_dim=dim)
        rate = (logits.argmax(dim) == target).double().mean().item()
        assert estimates(bound, logits, target) == pytest.approx([rate])
    with pytest.warns(UserWarning, match="class_dim=1"):
        value = sosp.RateBound("accuracy", at_least=0.5, classes=3)(logits, target)
    assert value == bound(logits, target)


@pytest.mark.parametrize("metric", METRICS)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([0, 1, 255]))
def test_rates_in_groups_with_an_ignored_label(metric, seed, ignored):
    logits, target, group, mask, weight, counted = drawn(seed)
    target = target.masked_fill(target == -100, ignored)
    counted = counted * (target != ignored)
    labels = [0] if metric == "accuracy" else [0, 1, 2]
    labels = [at for at in labels if at != ignored or metric not in METRICS[:3]]
    expected = [
        by_hand(metric, logits.argmax(-1), target, counted * (group == g), at)
        for at in labels
        for g in (0, 1)
    ]
    bound = sosp.RateBound(metric, at_least=0.5, groups=["f", "m"], classes=3, ignore_index=ignored)
    call = [lambda: bound(logits, group, target.byte(), mask=mask, sample_weight=weight)]
    rows = sosp.audit(call, bound).rows
    assert [row.estimate for row in rows] == pytest.approx(expected)
    assert rows[-1].label == metric + " of class 2" * (metric != "accuracy") + " in group m"


def test_parity_has_no_gap_for_the_ignored_class():
    logits, target, group, *_ = drawn(0)
    target, options = target.clamp_min(0), {"groups": 2, "kind": "odds", "classes": 3}
    ignoring, plain = (sosp.GroupParity(0.1, **options, ignore_index=at) for at in (0, -100))
    found = sosp.audit([lambda: ignoring(logits, group, target)], ignoring).rows
    masked = sosp.audit([lambda: plain(logits, group, target, mask=target > 0)], plain).rows
    expected = {row.label: row.estimate for row in masked if "class 0" not in row.label}
    assert {row.label: row.estimate for row in found} == pytest.approx(expected)


def test_weights_can_show_that_two_columns_are_two_positions():
    logits, target, weight = normal(6, 2), torch.ones(6, 1), normal(6, 2, seed=1).exp()
    found = estimates(sosp.RateBound("recall", at_least=0.5), logits, target, sample_weight=weight)
    assert found == pytest.approx([(weight[logits > 0].sum() / weight.sum()).item()])


def test_the_group_may_be_a_keyword():
    logits, target, group, *_ = drawn(0)
    bound = sosp.RateBound("recall", at_least=0.5, groups=2, classes=3)
    expected = bound(logits, group, target)
    assert expected.shape == (3, 2)
    assert torch.equal(bound(logits, target, group=group), expected)
    assert torch.equal(bound(logits, group, target=target), expected)


class Run:
    """Group 1 has lower scores, and a tenth of the labels are unknown."""

    def __init__(self):
        self.bias = torch.zeros(2, requires_grad=True)
        self.bound = sosp.RateBound("recall", at_least=0.8, groups=2, ignore_index=255, name="c")
        self.optimizer = sosp.SCPD([self.bias], [self.bound])

    def loss(self, seed, size=256):
        scores, group = normal(size, seed=seed).float(), torch.arange(size) % 2
        logits = scores + 2 - 3 * group + self.bias[group]
        self.bound(logits, group, torch.ones(size).byte().masked_fill(scores > 1.28, 255))
        return self.bias.square().sum()

    def train(self, seeds, scheduler=None):
        for seed in seeds:
            self.optimizer.constrain(self.loss(seed)).backward()
            self.optimizer.step(), self.optimizer.zero_grad()
            scheduler and scheduler.step()
        return [self.bias, self.optimizer.multipliers]


def test_training_pays_only_for_the_group_that_needs_it():
    """A fifth of the scores below 1.28 are below -0.915."""
    run = Run()
    run.train(range(300), torch.optim.lr_scheduler.CosineAnnealingLR(run.optimizer, 300))
    assert run.bias[1].item() == pytest.approx(1.915, abs=0.1)
    assert run.optimizer.multipliers["c"].sign().tolist() == [0, 1]


def test_groups_and_the_ignored_label_survive_a_checkpoint():
    run, loaded = Run(), Run()
    run.train(range(3))
    loaded.bias.data.copy_(run.bias)
    loaded.optimizer.load_state_dict(copy.deepcopy(run.optimizer.state_dict()))
    twin, expected = pickle.loads(pickle.dumps(run)), run.train(range(3, 6))
    assert_identical([one.train(range(3, 6)) for one in (loaded, twin)], [expected] * 2)


RECALL = sosp.RateBound("recall", at_least=0.5, name="recall")
GROUPED = sosp.RateBound("recall", at_least=0.5, groups=2, name="grouped")
Z, Y = normal(4), torch.tensor([0, 1, 1, 0])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: RECALL(Z, 0.1 + 0.8 * Y), "not probabilities"),
        (lambda: RECALL(Z, (255 * Y).byte()), "holds 255.*mask=.*ignore_index="),
        (lambda: RECALL(normal(4, 2), Y[:, None]), "Without classes="),
        (lambda: RECALL(Z, Y, Y), "groups=None"),
        (lambda: RECALL(Z, Y, group=Y), "groups=None"),
        (lambda: GROUPED(Z, Y), r"\(logits, group, target\)"),
        (lambda: GROUPED(Z, target=Y), r"\(logits, group, target\)"),
        (lambda: sosp.RateBound("f1", at_least=0.5, classes=3)(normal(4, 2, 5), Y), "-1 or 1"),
        (lambda: sosp.RateBound("f1", at_least=0.5, class_dim=1), "give classes="),
        (lambda: sosp.RateBound("f1", at_least=0.5, ignore_index=0.5), "ignore_index=0.5"),
        (lambda: sosp.GroupParity(0.1, groups=None), "groups=None"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()


def test_logits_between_0_and_1_are_not_accused():
    target, spread = torch.ones(64), torch.linspace(0.1, 0.9, 64)[:, None]
    close, linear = 0.3 + 0.1 * spread, spread @ torch.ones(1, 1, requires_grad=True)
    assert all(RECALL(logits, target) < 0 for logits in (close, linear, linear + 0.05))
    with torch.no_grad():
        assert RECALL(spread, target) < 0
    with pytest.warns(UserWarning, match="probabilities"):
        RECALL(1 - (8 * linear - 4).sigmoid(), target)
