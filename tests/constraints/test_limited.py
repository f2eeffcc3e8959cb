"""`at_least` and `at_most`: in the constructor, assigned in mid-run, and in checkpoints."""

import copy
import io
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import torchsosp as sosp
from tests.known import double, normal, variable
from tests.optimizers import assert_identical
from torchsosp.checkpoints.checkpoint import sealed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
assert_close = partial(torch.testing.assert_close, check_dtype=False)


def around_sgd(params, constraints):
    return sosp.Constrained(torch.optim.SGD(params, 0.1), constraints)


def test_a_call_returns_the_signed_value():
    x = torch.tensor([1.0, 4.0])
    assert sosp.Inequality(at_most=3)(x).tolist() == [-2, 1]
    assert sosp.Inequality(torch.square, at_least=[2.0, 8.0])(x).tolist() == [1, -8]
    assert sosp.Inequality(at_least=2, at_most=3)(x).tolist() == [[-2, 1], [1, -2]]
    assert sosp.Inequality(at_most=1.001)(x.bfloat16())[0].item() == pytest.approx(-1e-3, rel=1e-3)
    assert sosp.EverySample(at_least=2)(x).item() == 1


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD, sosp.BarrierAL, sosp.NCPDIPM])
def test_solutions_follow_the_bounds(build):
    """x is the target clamped, and a multiplier is twice the distance between them."""
    x, target = variable([0.5, 0.5, 0.5]), double([-2.0, 0.7, 3.0])
    band = sosp.Inequality(lambda: x, at_least=0, at_most=double([1, 1, 2]), name="band")
    optimizer = build([x], [band])

    def loss():
        return (x - target).square().sum()

    assert optimizer.solve(loss)
    assert_close(x.detach(), double([0, 0.7, 2]), atol=1e-4, rtol=0)
    band.at_least, band.at_most = -1, 0.5
    assert not sosp.certify([x], loss, [band]).passed
    assert optimizer.solve(loss) and sosp.certify([x], loss, [band]).passed
    assert_close(x.detach(), double([-1, 0.5, 0.5]), atol=1e-4, rtol=0)
    assert_close(optimizer.multipliers["band"], double([[0, 0.4, 5], [2, 0, 0]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("build", [sosp.SCPD, around_sgd, sosp.ICPD, sosp.SCPD.paper])
@pytest.mark.parametrize("both", [False, True])
def test_a_run_equals_one_that_subtracts_by_hand(build, both):
    def run(by_hand):
        x = variable([0.0, 2.0])
        price = {} if build == sosp.SCPD.paper else {"price": 3.0}
        bounds = {} if by_hand else {"at_least": 0.5, "at_most": 1.0 if both else None}
        bound, least = sosp.Inequality(name="c", **price, **bounds), 0.5
        optimizer = build([x], [bound])

        def signed(q):
            return q if not by_hand else torch.stack([q - 1, least - q]) if both else least - q

        def closure(noise):
            bound(signed(x + noise), weight=double([3, 5]), strict=signed(x.detach() - 0.1))
            return (x - double([-1, 3])).square().sum()

        for step in range(8):
            if step == 4:
                least = 0.75
                by_hand or setattr(bound, "at_least", least)
            optimizer.step(partial(closure, 0.1 * normal(2, seed=step)))
        return [x, optimizer.multipliers]

    assert_identical(run(False), run(True))


@pytest.mark.parametrize("build", [sosp.SCPD, around_sgd])
def test_index_picks_each_rows_own_bounds(build):
    def run(by_hand):
        x, most = variable(normal(12, 3)), torch.linspace(0, 1, 12).double()[:, None]
        options = {"size": 24} if by_hand else {"size": 12, "at_least": -0.5, "at_most": most}
        rows = sosp.Inequality(name="rows", **options)
        optimizer = build([x], [rows])
        for step in range(15):
            index = (torch.tensor([0, 5, 7]) + step) % 12
            if by_hand:
                signed = torch.cat([x[index] - most[index], -0.5 - x[index]])
                rows(signed, index=torch.cat([index, index + 12]))
            else:
                assert rows(x[index], index=index).shape == (2, 3, 3)
            optimizer.constrain((x[index] - 2 * normal(12, 3)[index]).square().mean()).backward()
            optimizer.step(), optimizer.zero_grad()
        return x, optimizer.multipliers["rows"]

    (x, multipliers), (expected, flat) = run(False), run(True)
    assert multipliers[0].any() and multipliers[1].any()
    assert_close([x, multipliers], [expected, flat.view(2, 12, 3)])


@pytest.mark.parametrize(
    ("least", "most", "verdicts"),
    [
        (None, double([0.5, 1.5]), ["holds", "violated"]),
        (1.0, None, ["violated", "holds"]),
        (-1.0, double([0.0, 3.0]), ["undecided", "holds"]),
    ],
)
def test_an_audits_rows_show_the_quantity_and_its_limits(least, most, verdicts):
    data = normal(2000, 2) + double([0, 2])
    mean = sosp.Inequality(lambda part: part.mean(0), at_least=least, at_most=most, name="mean")
    report = sosp.audit(sosp.chunks(mean, data.split(50)), [mean])
    assert [(row.label, row.verdict) for row in report.rows] == list(
        zip(["[0]", "[1]"], verdicts, strict=True)
    )
    for at, row in enumerate(report.rows):
        assert row.estimate == pytest.approx(data[:, at].mean().item())
        assert 0.03 < row.estimate - row.lower < 0.1 and 0.03 < row.upper - row.estimate < 0.1
        assert row.at_least == (-math.inf if least is None else least)
        assert row.at_most == (math.inf if most is None else most[at])
    assert_close(report.estimates["mean"], mean(data))


def test_audits_of_weights_rows_and_every_sample_use_the_bounds():
    weight, data = nn.Parameter(double([1.0, 2.0])), torch.linspace(1, 2, 1000).double()
    fixed = sosp.Inequality(at_most=double([1.0, 3.0]), name="fixed")
    rows = sosp.Inequality(at_least=1, at_most=data + 1, size=1000, name="rows")
    every = sosp.EverySample(at_least=1.0, exceptions=0.05, name="every")

    def closure(index):
        fixed(weight), rows(data[index], index=index), every(data[index])

    report = sosp.audit(sosp.chunks(closure, torch.arange(1000).split(500)), [fixed, rows, every])
    assert report and len(report.rows) == 1003
    assert report.rows[1][2:] == (2, 2, 2, -math.inf, 3, "holds", "no sampling")
    assert report.rows[-2][2:7] == (2, 2, 2, 1, 3)
    assert report.rows[-1].estimate == pytest.approx(1.05, abs=1e-3)
    assert 1 < report.rows[-1].lower < 1.05 < report.rows[-1].upper


@pytest.mark.parametrize("most", [None, 2.0])
def test_calibrate_moves_the_quantity_just_inside(most):
    torch.manual_seed(0)
    model, data = nn.Linear(2, 1).double(), normal(4000, 2)
    mean = sosp.Inequality(at_least=1.5, at_most=most)

    def loss(part):
        mean(model(part).mean())
        return (model(part) - part[:, :1]).square().mean()

    chunks = [sosp.chunks(loss, half.split(100)) for half in data.chunk(2)]
    report = sosp.SCPD(model.parameters(), [mean]).calibrate(*chunks)
    assert report and 1.5 < model(data[2000:]).mean() < 1.6


LOGITS, TARGET = normal(40), (normal(40, seed=1) > 0).long()
READY_MADE = {
    "RateBound": (lambda b: sosp.RateBound("recall", at_least=0.1, at_most=b), (LOGITS, TARGET)),
    "GroupParity": (partial(sosp.GroupParity, groups=2), (LOGITS, TARGET)),
    "KLBound": (sosp.KLBound, (normal(9, 3), normal(9, 3, seed=1))),
    "SpectralNorm": (partial(sosp.SpectralNorm, variable(normal(2, 3))), ()),
    "EverySample": (lambda b: sosp.EverySample(at_most=b), (LOGITS,)),
    "Inequality": (lambda b: sosp.Inequality(at_most=b), (LOGITS,)),
}


@pytest.mark.parametrize("kind", READY_MADE)
def test_an_assigned_bound_acts_as_a_constructed_one(kind):
    build, arguments = READY_MADE[kind]
    for name in ("at_most", "bound") if hasattr(build(0.5), "bound") else ("at_most",):
        constraint = build(0.5)
        setattr(constraint, name, torch.tensor(0.25))
        for one in (constraint, pickle.loads(pickle.dumps(constraint))):
            assert one.at_most == getattr(one, name) == 0.25
            assert torch.equal(one(*arguments), build(0.25)(*arguments))
            assert not torch.equal(one(*arguments), build(0.5)(*arguments))


def test_a_plain_inequality_takes_one_bound_later():
    plain = sosp.Inequality()
    assert plain.at_most is None
    plain.at_least = 2
    assert plain(torch.tensor(5.0)) == -3 and "at_least=2.0" in repr(plain)
    with pytest.raises(ValueError, match="cannot have at_least and at_most"):
        plain.at_most = 3


class Hardwired(sosp.Tallied):
    def forward(self, x):
        return sosp.Call(x.mean() - 0.1, tally=x)

    def quantities(self, tallies, risk):
        return sosp.Quantities(0.0, 0.0, 0.0, at_most=0.1)


@pytest.mark.parametrize(
    ("constraint", "name", "value", "words"),
    [
        (sosp.Inequality(at_most=1), "at_least", 0, "built with at_most"),
        (sosp.Inequality(at_most=1), "at_most", None, "cannot have none"),
        (sosp.Inequality(at_most=1), "at_most", math.nan, "finite"),
        (sosp.Inequality(at_most=1), "at_most", "1", "a number or a tensor"),
        (sosp.Inequality(at_most=1), "at_most", nn.Parameter(torch.ones(())), "has a gradient"),
        (sosp.Inequality(at_least=0, at_most=1), "at_least", [0, 2], "at_least <= at_most"),
        (sosp.RateBound("recall", at_least=0.5), "at_least", 80, "<= 1"),
        (sosp.RateBound("recall", at_least=0.5), "at_least", torch.zeros(2), "give a number"),
        (sosp.GroupParity(0.1, groups=2), "bound", 3, "bound=3"),
        (sosp.GroupParity(0.1, groups=2), "at_least", -0.2, "built with at_most"),
        (sosp.KLBound(0.1), "at_most", -1, "at least 0"),
        (sosp.SpectralNorm(torch.eye(2), 1), "bound", 0, "positive"),
        (sosp.Equality(), "at_most", 1, "takes no at_least or at_most"),
        (sosp.Semidefinite(), "at_least", 1, "takes no at_least or at_most"),
        (sosp.Monotonic([0]), "at_least", 1, "signs of slopes"),
        (sosp.EverySample(equal=True), "at_most", 1, "equal=True"),
        (Hardwired(), "at_most", 0.2, "never reads self.at_most"),
    ],
)
def test_a_bad_assignment_is_named_and_changes_nothing(constraint, name, value, words):
    before = constraint.at_least, constraint.at_most
    with pytest.raises((TypeError, ValueError), match=words):
        setattr(constraint, name, value)
    assert (constraint.at_least, constraint.at_most) == before


def test_shapes_that_do_not_fit_are_named():
    x = variable([1.0, 2.0])
    cap = sosp.Inequality(lambda: x, at_most=1)
    sosp.SCPD([x], [cap]).step(lambda: x.sum())
    rows = sosp.Inequality(at_most=torch.ones(3), size=3)
    for mistake, words in [
        (lambda: setattr(cap, "at_most", torch.ones(3)), r"at_most=.*\(3,\).*\(2,\)"),
        (lambda: sosp.Inequality(at_least=torch.ones(2))(x.sum()), "at_least=.*broadcasts"),
        (lambda: sosp.EverySample(at_most=torch.ones(2))(x), "at_most=.*broadcasts"),
        (lambda: sosp.Inequality(at_most=1)(x, strict=torch.ones(3)), "strict=.*broadcasts"),
        (lambda: rows(x, index=[0, 3]), "between 0 and 2"),
        (lambda: rows(torch.arange(3)), "floating-point"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            mistake()
    assert cap.at_most == 1


class Own(sosp.Inequality):
    """It subtracts an attribute of its own, which has the name of ours."""

    def __init__(self, how):
        if how == "first":
            self.at_most = 3.0
        super().__init__()
        if how == "buffer":
            self.register_buffer("at_most", torch.tensor(3.0))
        elif how != "first":
            self.at_most = nn.Parameter(torch.tensor(3.0)) if how == "parameter" else 3.0

    def forward(self, x):
        return x - self.at_most


@pytest.mark.parametrize("how", ["first", "later", "buffer", "parameter"])
def test_a_subclasss_own_attribute_is_left_alone(how):
    own = copy.deepcopy(Own(how))
    assert own(torch.tensor(5.0)) == 2
    own.at_most = nn.Parameter(torch.tensor(4.0))
    assert own(torch.tensor(5.0)) == 1


def test_subclasses_may_use_our_bounds():
    class Norm(sosp.Inequality):
        def forward(self, x):
            return sosp.Call(x.norm(), weight=len(x))

    class Mean(Hardwired):
        def forward(self, x):
            return sosp.Call(x.mean() - self.at_most, tally=x)

    for constraint, quantity in [(Norm(), 5), (Norm(at_most=9), 5), (Mean(at_most=9), 3.5)]:
        constraint.at_most = 1
        assert constraint(double([3, 4])) == quantity - 1


class Steered(nn.Module):
    def __init__(self, build=sosp.SCPD, **rows):
        super().__init__()
        self.x = nn.Parameter(normal(2, 2))
        self.rows = sosp.Inequality(name="rows", **(rows or {"at_most": double([1, 2])}))
        self.plain, self.parity = sosp.Inequality(), sosp.GroupParity(0.5, groups=2)
        self.norm = sosp.SpectralNorm(self.x, 2.0)
        self.optimizer = build([self.x], [self.rows, self.plain, self.parity, self.norm])

    def loss(self):
        self.rows(self.x.sum(1)), self.plain(self.x.mean())
        self.parity(normal(40, 2) @ self.x[0], TARGET)
        return (self.x - 1).square().sum()

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.loss)
        return self

    def steer(self):
        self.rows.at_most *= 0.5
        self.plain.at_most, self.parity.bound, self.norm.bound = 0.25, 0.125, 1.5
        return self

    def bounds(self):
        return [self.rows.at_most.tolist(), self.plain.at_most, self.parity.bound, self.norm.bound]


BUILT, STEERED = [[1, 2], None, 0.5, 2], [[0.5, 1], 0.25, 0.125, 1.5]


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD, around_sgd])
def test_checkpoints_and_pickles_hold_the_bounds(build):
    whole, resumed, file = Steered(build).run(2), Steered(build), io.BytesIO()
    earlier = whole.optimizer.state_dict()
    torch.save(whole.steer().run(2).optimizer.state_dict(), file)
    resumed.load_state_dict(whole.state_dict())
    resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin = pickle.loads(pickle.dumps(whole))
    assert resumed.bounds() == twin.bounds() == STEERED
    assert_identical([resumed.run(2).x, twin.run(2).x], [whole.run(2).x] * 2)
    whole.optimizer.load_state_dict(earlier)
    assert whole.bounds() == BUILT


def test_a_refused_checkpoint_leaves_every_bound():
    run, spoiled = Steered().run(1), Steered().steer().run(2).optimizer.state_dict()
    before, record = run.optimizer.state_dict(), spoiled["state"]["torchsosp"]
    with pytest.raises(ValueError, match="bounds of 'rows'.*at_least.*at_most"):
        run.optimizer.load_state_dict(Steered(at_least=0.0).run(1).optimizer.state_dict())
    record["bounds"][-1][1] = -1.0
    with pytest.raises(ValueError, match="bound=-1"):
        run.optimizer.load_state_dict({**spoiled, "state": {"torchsosp": sealed(record)}})
    assert run.bounds() == BUILT
    assert_identical(run.optimizer.state_dict(), before)


def test_a_rate_may_get_its_other_side_until_it_is_used():
    rate, x = sosp.RateBound("positive_rate", at_least=0.5), torch.ones(4, requires_grad=True)
    rate.at_most = 0.75
    assert rate(x).shape == (2,)
    sosp.SCPD([x], [rate]).step(lambda: 0 * rate(x).sum() + x.square().sum())
    with pytest.raises(ValueError, match="built with at_least and at_most"):
        rate.at_most = None
