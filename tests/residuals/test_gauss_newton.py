"""Losses from `mean_square`, against closed forms."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchsosp as sosp
from problems.instance import mlp
from problems.physics import derivative
from tests.known import normal, variable
from tests.minibatch.test_engine import train
from tests.optimizers import assert_identical

pytestmark = pytest.mark.filterwarnings("error")
insisting = partial(sosp.SCPD, subsolver="gauss-newton")
A, B = normal(12, 4), normal(12, seed=1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Oscillator:
    """u'' = -9 u on new points, from u(0) = 0 and u'(0) = 3."""

    def __init__(self, build=sosp.SCPD, unit=1.0, edge_unit=1.0, dtype=torch.float64):
        self.model, self.dtype = mlp(0, nn.Tanh, 1, 10, 10, 1).to(dtype), dtype
        self.edge, self.units = sosp.EverySample(equal=True, name="edge"), (unit, edge_unit)
        self.optimizer, self.steps = build(self.model.parameters(), [self.edge]), 0

    def loss(self):
        start = torch.zeros(1, 1, dtype=self.dtype, requires_grad=True)
        first = self.model(start)
        self.edge(self.units[1] * torch.cat([first, derivative(first, start) - 3]))
        t = normal(24, 1, seed=self.steps).erf().to(self.dtype).requires_grad_()
        u = self.model(t)
        return self.units[0] * sosp.mean_square(derivative(derivative(u, t), t) + 9 * u)

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.loss)
            self.steps += 1
        return self

    def error(self):
        t = torch.linspace(-1, 1, 50, dtype=self.dtype)[:, None]
        return (self.model(t) - (3 * t).sin()).abs().max().item()

    def everything(self):
        return [[p.clone() for p in self.model.parameters()], self.optimizer.state_dict()]


def test_mean_square_is_the_mean_square_under_any_optimizer():
    x = normal(5, 2).requires_grad_()
    assert sosp.mean_square(x) == x.square().mean()
    assert torch.autograd.gradgradcheck(sosp.mean_square, x)
    with pytest.raises(TypeError, match="floating-point"):
        sosp.mean_square(torch.ones(2, dtype=torch.cfloat))


@pytest.mark.parametrize(
    ("build", "dtype", "accuracy"),
    [(sosp.SCPD, torch.float64, 1e-5), (sosp.StochasticBarrierAL, torch.float32, 1e-3)],
)
def test_an_equation_is_solved_to_many_digits(build, dtype, accuracy):
    assert Oscillator(build, dtype=dtype).run(120).error() < accuracy


def test_units_change_nothing():
    plain, scaled = Oscillator().run(12), Oscillator(unit=2.0**20, edge_unit=2.0**-12).run(12)
    torch.testing.assert_close(scaled.everything()[0], plain.everything()[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize("build", [sosp.SCPD, insisting])
def test_a_fault_at_a_trial_point_leaves_no_trace_and_a_run_resumes_exactly(build):
    whole, troubled, resumed = Oscillator(build).run(8), Oscillator(build).run(4), Oscillator(build)
    before, calls = troubled.everything(), []

    def interrupted():
        if len(calls) == 1:
            raise KeyboardInterrupt
        calls.append(None)
        return troubled.loss()

    with pytest.raises(KeyboardInterrupt):
        troubled.optimizer.step(interrupted)
    assert_identical(troubled.everything(), before)
    resumed.model.load_state_dict(troubled.model.state_dict())
    resumed.optimizer.load_state_dict(troubled.optimizer.state_dict())
    resumed.steps = troubled.steps
    for copy in (resumed, pickle.loads(pickle.dumps(troubled))):
        assert_identical(copy.run(4).everything()[0], whole.everything()[0])


@pytest.mark.parametrize("kind", [sosp.Equality, sosp.Inequality])
def test_a_constrained_fit_and_its_multiplier_match_the_closed_form(kind):
    """With weighted terms, one of them not declared, and a bound that does not bind."""
    x, ones = variable([0.0] * 4), torch.ones(4, 1).double()
    listed = [kind(lambda: x.sum() + 2, name="sum"), sosp.Inequality(lambda: x - 9, name="far")]

    def loss():
        residuals = A @ x - B
        return 6 * sosp.mean_square(residuals[:4]) + 12 * sosp.mean_square(residuals[4:]) + x @ x

    optimizer = train(insisting([x], listed), loss, 150)
    hessian = 3 * A.T @ A + 2 * torch.eye(4)
    system = torch.cat([torch.cat([hessian, ones], 1), torch.cat([ones.T, 0 * ones[:1]], 1)])
    expected = torch.linalg.solve(system, torch.cat([3 * A.T @ B, -2 * ones[0]]))
    found = torch.cat([x, optimizer.multipliers["sum"].view(1)])
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
    assert optimizer.multipliers["far"].max() < 1e-6


def test_solve_certifies_a_fit_and_tells_an_infeasible_one():
    def solved(*walls):
        x = variable([1.0] * 4)
        listed = [sosp.Equality(lambda wall=wall: x.sum() - wall) for wall in walls]
        return sosp.ICPD([x], listed).solve(lambda: sosp.mean_square((A @ x).tanh() - B)).status

    assert (solved(1.0), solved(1.0, 2.0)) == ("converged", "infeasible")


def test_a_set_is_respected():
    x = variable([0.1] * 4)

    def loss():
        assert (x > 0).all()
        return sosp.mean_square(A @ x - B)

    train(insisting([x], [sosp.NonNegative(x)]), loss, 150)
    expected = torch.tensor(lsq_linear(A.numpy(), B.numpy(), (0, np.inf)).x)
    assert 0 < (expected < 1e-6).sum() < 4
    torch.testing.assert_close(x, expected, atol=1e-3, rtol=0)


def test_a_bound_on_every_sample_holds_against_the_loss():
    """The best line below 0 on [0, 1], for the target t - 1/2, ends at 0."""
    line, below = nn.Linear(1, 1).double(), sosp.EverySample()

    def loss():
        t = torch.rand(128, 1).double()
        below(line(t))
        return sosp.mean_square(line(t) - (t - 0.5))

    train(insisting(line.parameters(), [below]), loss, 320, cosine=True)
    assert [line.weight.item(), line.bias.item()] == pytest.approx([0.25, -0.25], abs=0.03)


def test_a_noisy_mean_is_met_on_average():
    x, bound = variable([0.0, 0.0]), sosp.Inequality(name="mean")

    def loss():
        bound(x[0] + 0.1 * x[1] * torch.randn(()))
        return 2 * sosp.mean_square(x - 1)

    optimizer = train(insisting([x], [bound]), loss, 400, cosine=True)
    assert x.tolist() == pytest.approx([0, 1], abs=0.1)
    assert optimizer.multipliers["mean"].item() == pytest.approx(2, abs=0.4)


def test_a_group_at_lr_zero_stays_and_chunks_act_as_one_batch():
    def fitted(chunked):
        x, held = variable([0.0] * 4), variable(1.0)
        optimizer = insisting([{"params": [x]}, {"params": [held], "lr": 0.0}])

        def loss(rows):
            return sosp.mean_square((A[rows] @ x).sinh() - held * B[rows])

        chunks = [(partial(loss, slice(4)), 4), (partial(loss, slice(4, 12)), 8)]
        train(optimizer, chunks if chunked else partial(loss, slice(12)), 5)
        assert held == 1 and x.any()
        return x

    torch.testing.assert_close(fitted(True), fitted(False))


@pytest.mark.parametrize("chunked", [False, True])
def test_a_wide_network_takes_the_same_steps_without_room_for_its_jacobian(chunked, monkeypatch):
    def fitted():
        model, x = mlp(0, nn.Tanh, 1, 90, 90, 1).double(), normal(40, 1).erf().requires_grad_()
        edge, mean = sosp.EverySample(equal=True), sosp.Inequality()
        groups = [{"params": model[2].parameters(), "lr": 0.5}]
        groups.append({"params": [*model[0].parameters(), *model[4].parameters()]})

        def loss(rows):
            edge(model(x[:3].detach() + 2) - 1)
            mean((u := model(points := x[rows])).mean() + 1)
            return sosp.mean_square(derivative(u, points) - u)

        chunks = [(partial(loss, slice(10)), 10), (partial(loss, slice(10, 40)), 30)]
        train(insisting(groups, [edge, mean]), chunks if chunked else partial(loss, slice(40)), 4)
        return list(model.parameters())

    with monkeypatch.context() as patch:
        patch.setattr("torchsosp.residuals.jacobian._worth_factoring", lambda *_: [])
        expected = fitted()
    monkeypatch.setattr("torchsosp.autodiff.row_block.MOST_NUMBERS", 3 * 90 * 90)
    torch.testing.assert_close(fitted(), expected)


@pytest.mark.parametrize("build", [sosp.SCPD, sosp.ICPD])
@pytest.mark.parametrize("chunked", [False, True])
def test_a_jacobian_without_factors_or_room_gets_one_warning(build, chunked, monkeypatch):
    def fitted(square):
        x = variable([1.0] * 4)
        closures = [lambda: square((A @ x - B).cumsum(0)[:4])] * 2
        train(build([x]), closures if chunked else closures[0], 5)
        return x

    monkeypatch.setattr("torchsosp.autodiff.row_block.MOST_NUMBERS", 10)
    with pytest.warns(UserWarning, match="too large to hold") as caught:
        found = fitted(sosp.mean_square)
    assert len(caught) == 1
    torch.testing.assert_close(found, fitted(lambda r: r.square().mean()))


def test_noisy_labels_end_exactly_where_the_layerwise_step_does():
    def fitted(square):
        model, steps = mlp(0, nn.Tanh, 8, 24, 24, 1), iter(range(130))
        optimizer = sosp.SCPD(model.parameters())
        for step in steps:
            x = normal(48, 9, seed=step).float()
            optimizer.step(lambda x=x: square(model(x[:, 1:]) - x[:, 1:2].sin() - x[:, :1] / 2))
        return list(model.parameters()), optimizer.stats["closure_calls"]

    (ours, calls), (plain, _) = fitted(sosp.mean_square), fitted(lambda r: r.square().mean())
    assert_identical(ours, plain)
    assert 130 < calls < 600  # the Gauss-Newton steps were tried, and given up


def test_weights_that_the_user_loads_during_the_race_are_kept():
    training, trained = Oscillator().run(3), Oscillator(insisting).run(60)
    training.model.load_state_dict(trained.model.state_dict())
    assert training.run(2).error() < 0.1


def test_a_saddle_at_zero_weights_is_left():
    u, v = variable([0.0] * 3), variable([0.0] * 3)
    target = torch.outer(B[:3], B[3:6])
    train(sosp.SCPD([u, v]), lambda: sosp.mean_square(torch.outer(u, v) - target), 80)
    torch.testing.assert_close(torch.outer(u, v), target, atol=1e-6, rtol=0)


def test_coupled_samples_get_one_warning_and_the_right_answer():
    line, t = nn.Linear(4, 1, bias=False).double(), normal(40, 4)
    with pytest.warns(UserWarning, match="samples are coupled") as caught:
        train(
            insisting(line.parameters()),
            lambda: sosp.mean_square((line(t) - t[:, :1]).cumsum(0)),
            40,
        )
    assert len(caught) == 1
    torch.testing.assert_close(line.weight[0], torch.eye(4).double()[0], atol=1e-6, rtol=0)


def test_a_closure_that_draws_its_own_batches_gets_a_warning_and_still_trains():
    x, random = variable([0.0]), np.random.default_rng(0)

    def loss():
        return sosp.mean_square(x - torch.tensor(random.normal(1, 0.1, 16)))

    with pytest.warns(UserWarning, match="gives another batch"):
        train(sosp.SCPD([x]), loss, 200, cosine=True)
    assert x.item() == pytest.approx(1, abs=0.05)
    with pytest.raises(ValueError, match="gives another batch"):
        sosp.SCPD([x], subsolver="krylov").step(loss)


def test_the_ordinary_loop_takes_the_layerwise_step():
    def looped(square, **options):
        x = variable([0.0] * 4)
        optimizer = sosp.SCPD([x], **options)
        for _ in range(8):
            optimizer.zero_grad()
            optimizer.constrain(square(A @ x - B)).backward()
            optimizer.step()
        return x

    plain = looped(lambda r: r.square().mean())
    with pytest.warns(UserWarning, match=r"need step\(closure\)") as caught:
        assert_identical(looped(lambda r: 1 + sosp.mean_square(r)), plain)
    assert len(caught) == 1
    assert_identical(looped(sosp.mean_square, subsolver="layerwise"), plain)
    with pytest.warns(UserWarning, match=r"needs step\(closure\)"):
        looped(sosp.mean_square, subsolver="gauss-newton")


def test_a_wrong_or_unusable_subsolver_is_named():
    x = variable([1.0])
    with pytest.raises(ValueError, match="Invalid subsolver"):
        sosp.SCPD([x], subsolver="newton")
    with pytest.warns(UserWarning, match="no term from mean_square"):
        insisting([x]).step(lambda: x @ x)


def test_the_figures_reach_tensorboard(tmp_path):
    training = Oscillator(insisting)
    with sosp.log_to_tensorboard(training.optimizer, tmp_path):
        training.run(3)
    log = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("damping", "cubic_weight", "step_norm", "violation/edge"):
        assert [event.value > 0 for event in log.Scalars(tag)] == [True] * 3


def test_rounding_does_not_raise_the_damping():
    """In float32, the last digits of a fit make the gain of a step look random."""
    torch.manual_seed(0)
    truth, x = 1000 + torch.randn(20).double(), torch.full((20,), 1000.0, requires_grad=True)
    optimizer, dampings = sosp.SCPD([x], subsolver="gauss-newton"), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
    for rows in torch.randn(60, 30, 20):
        optimizer.step(
            lambda rows=rows: sosp.mean_square(rows @ x - (rows.double() @ truth).float())
        )
        schedule.step()
        dampings.append(optimizer.stats["damping"])
    assert (x - truth).abs().max() < 0.01
    assert max(dampings[20:]) < dampings[0]


def test_a_falling_lr_raises_the_least_damping():
    """On a linear fit the damping falls to its floor, in units of the Gram matrix's trace."""
    x = variable([0.0] * 4)
    optimizer = insisting([x])
    for lr, steps, least in ((1.0, 70, 1e-17), (0.1, 1, 1e-12), (1e-9, 1, 1e-3)):
        optimizer.param_groups[0]["lr"] = lr
        train(optimizer, lambda: sosp.mean_square(A @ x - B), steps)
        trace = 2 * float((A * optimizer._method.step.solver.units).square().sum()) / len(A)
        assert optimizer.stats["damping"] / trace == pytest.approx(least, rel=0.6, abs=0)


def test_a_constraint_loses_weight_once_its_rounding_would_hold_up_the_damping():
    training, weights = Oscillator(insisting), []
    for _ in range(160):
        weights.append(training.run(1).optimizer._method.step.solver.weights[0])
    assert max(weights) > 3 * min(weights[-40:])
    assert training.error() < 1e-4


def test_a_constraint_holds_against_a_loss_whose_gram_matrix_is_singular():
    head, edge = nn.Linear(60, 1).double(), sosp.EverySample(equal=True)

    def u(t):
        return head((t @ normal(1, 60) + normal(60, seed=1)).tanh())

    def loss():
        edge(u(torch.zeros(1, 1).double()))
        return sosp.mean_square(u(torch.rand(32, 1).double()) - 1)

    train(insisting(head.parameters(), [edge]), loss, 200, cosine=True)
    assert u(torch.tensor([[0.0], [0.5]]).double())[:, 0].tolist() == pytest.approx(
        [0, 1], abs=0.05
    )


@pytest.mark.parametrize("when", [0, 5, 70])
def test_one_wild_label_does_no_lasting_harm(when):
    model = mlp(0, nn.Tanh, 1, 10, 1).double()
    optimizer = insisting(model.parameters())
    for step in range(80):
        x = torch.rand(24, 1).double()
        y = x.exp()
        y[0] += 1e8 * (step == when)
        optimizer.step(lambda x=x, y=y: sosp.mean_square(model(x) - y))
    assert (model(x) - y).abs().max() < 1e-3
