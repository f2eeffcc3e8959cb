"""Kinks, exceptions, strict values, prices and the limits of `solve`, against closed forms."""

import itertools
import math

import pytest
import torch

import torchsosp as sosp
from problems.physics import poisson

BUILDS = pytest.mark.parametrize("build", [sosp.ICPD, sosp.BarrierAL])


def variable(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@BUILDS
@pytest.mark.parametrize("dense_limit", [0, 200])
def test_progress_goes_on_along_a_kink(build, dense_limit):
    x = variable(-1.0, 2.0)
    optimizer = build([x], dense_limit=dense_limit)
    result = optimizer.solve(lambda: 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2)
    assert result.loss < 1e-6 and result.status in ("stalled", "converged")
    assert "float64" not in str(result) and "solve again" not in str(result)


def test_a_kink_in_a_constraint_is_not_infeasible():
    x = variable(3.0, -2.0, 1.0)
    ball = sosp.Inequality(lambda: x.abs().sum() - 1)
    result = sosp.BarrierAL([x], [ball]).solve(lambda: (x - variable(3, 1, 0.5)).square().sum())
    assert result.status == "stalled" and "kink" in str(result)
    assert x.tolist() == pytest.approx([1, 0, 0], abs=1e-3)


def test_newton_steps_do_not_zigzag_across_a_kink_for_ever():
    x = variable(3.0, -2.0)
    ball = sosp.Inequality(lambda: x.abs().sum() - 1)
    result = sosp.BarrierAL([x], [ball]).solve(lambda: (x - variable(2, 0.5)).square().sum())
    assert result.steps < 400 and x.tolist() == pytest.approx([1, 0], abs=1e-3)


def test_a_root_at_its_bound_is_no_kink():
    torch.manual_seed(2)
    matrix, x = (torch.rand(30, 40) < 0.3).double(), variable(*[10.0] * 40)
    counts = torch.poisson(300 * matrix[:, :4].sum(1) + 1)
    result = sosp.SOABM([x], [sosp.NonNegative(x)]).solve(
        lambda: (matrix @ x - counts * (matrix @ x + 1).log()).sum() + 2 * x.sqrt().sum()
    )
    assert result.status == "converged"


@BUILDS
def test_the_scale_of_a_steep_start_is_forgotten(build):
    x = variable(2.0, 1e-4)
    bounds = [sosp.Equality(lambda: x[0] ** 2 + x[1] ** 2 - 2), sosp.NonNegative(x)]
    result = build([x], bounds).solve(lambda: x.reciprocal().sum(), max_steps=150)
    assert result.status == "converged" and x.tolist() == pytest.approx([1, 1], abs=1e-5)


@BUILDS
def test_an_exception_at_a_trial_point_shortens_the_step(build):
    x, data, raised = variable(1.0), variable(-0.01, 0.01), []

    def closure():
        raised.append(x.item() <= 0)
        return -torch.distributions.Normal(0, x, validate_args=True).log_prob(data).mean()

    assert build([x]).solve(closure).status == "converged" and any(raised)
    assert x.item() == pytest.approx(0.01)
    x.data.fill_(-1)
    with pytest.raises(ValueError, match="scale"):
        build([x]).step(closure)


@pytest.mark.parametrize("lasting", [False, True])
def test_an_exception_that_is_not_due_to_the_point_reaches_the_user(lasting):
    x, calls = variable(3.0), itertools.count()

    def closure():
        if (call := next(calls)) == 1 or (lasting and call > 1):
            raise TimeoutError
        return x.cosh().sum()

    with pytest.raises(TimeoutError):
        sosp.ICPD([x]).step(closure)
    assert x.item() == 3


@BUILDS
@pytest.mark.parametrize(("bound", "status"), [(0.25, "converged"), (0.27, "stalled")])
def test_a_true_rate_ends_on_its_safe_side(build, bound, status):
    level, scores = variable(0.0), torch.linspace(-1, 1, 20, dtype=torch.float64)
    rate = sosp.RateBound("positive_rate", at_most=bound)

    def closure():
        rate(scores + level)
        return (level - 1).square().sum()

    result = build([level], [rate]).solve(closure, max_steps=300)
    assert result.status == status and (scores + level > 0).sum() == 5
    assert ("jumps" in str(result)) == (status == "stalled")


@BUILDS
@pytest.mark.parametrize("kind", [sosp.Equality, sosp.Inequality])
def test_a_price_caps_the_multiplier(build, kind):
    """(x - 2)² wants a multiplier of 4 at x = 0, and at a price p it ends at 2 - p / 2."""
    x = variable(1.0, 1.0, 1.0)
    bound = kind(lambda: x, name="bound", price=torch.tensor([0.0, 1, 9]))
    optimizer = build([x], [bound])
    result = optimizer.solve(lambda: (x - 2).square().sum())
    assert (result.status, result.at_fault) == ("converged", ()) and "its price" in str(result)
    assert x.tolist() == pytest.approx([2, 1.5, 0], abs=1e-5)
    assert optimizer.multipliers["bound"].tolist() == pytest.approx([0, 1, 4], abs=1e-4)
    x.data[1] = 0  # feasible there, but at more than its price
    assert sosp.certify([x], lambda: (x - 2).square().sum(), [bound]).status == "not_stationary"


@BUILDS
def test_a_small_program_takes_newton_steps_at_once(build):
    """The best uniform fit of a line to exp on [0, 1], as a linear program."""
    x, t = variable(0.0, 0.0, 10.0), torch.linspace(0, 1, 41).double()

    def excesses():
        errors = x[0] + x[1] * t - t.exp()
        return torch.cat([errors, -errors]) - x[2]

    result = build([x], [sosp.Inequality(excesses)]).solve(lambda: x[2])
    assert result.status == "converged" and result.steps < 25
    assert x[1:].tolist() == pytest.approx([math.e - 1, 0.1059], abs=1e-3)


def test_the_right_first_multiplier_saves_the_outer_loop():
    def steps(**options):
        x = variable(*[5.0] * 70)  # a smaller program would be solved by one Newton step
        optimizer = sosp.ICPD([x], [sosp.Equality(lambda: x.mean() * 70, **options)], tol=1e-9)
        return optimizer.solve(lambda: (x - 2).square().sum()).steps

    assert steps(multiplier=4.0) < steps() - 2


def test_the_callback_and_the_clock_stop_a_run():
    x, seen = variable(30.0), []
    optimizer = sosp.ICPD([x])
    result = optimizer.solve(
        lambda: x.cosh().sum(), callback=lambda s: seen.append(s) or len(seen) == 3
    )
    assert (result.status, result.steps, seen[-1]) == ("stopped", 3, optimizer.stats)
    result = optimizer.solve(lambda: x.cosh().sum(), max_seconds=0)
    assert (result.status, result.steps) == ("max_seconds", 1)
    assert optimizer.solve(lambda: x.cosh().sum(), max_seconds=math.inf).status == "converged"


def test_collocation_points_may_be_drawn_again():
    instance = poisson(0, (12, 12))
    optimizer = sosp.ICPD(instance.params, instance.constraints)
    for step in range(60):
        if step % 20 == 10:
            instance.redraw()
        optimizer.step(instance.loss)
    assert instance.quality() < 1e-2
