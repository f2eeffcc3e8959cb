"""Each line of Algorithms 1 and 2 on x ≥ 0, where the local norm of v is |v| / x and ν = 1."""

import math

import pytest
import torch

import torchsosp as sosp
from tests.known import variable


def stepped(build, loss, start=2.0, steps=1, **options):
    x = variable([start])
    optimizer = build.paper([x], [sosp.NonNegative(x)], **options)
    for _ in range(steps):
        optimizer.step(lambda: loss(x).sum())
    return x.item(), optimizer


@pytest.mark.parametrize(("lipschitz", "passing"), [(1.0, 16), (100.0, 100)])
def test_a_first_order_step(lipschitz, passing):
    """(25) holds from L = f'' x² = 12. With μ = 0.1, the local gradient is 2 (3 - μ / 2)."""
    end, optimizer = stepped(sosp.FOABM, lambda x: 1.5 * (x - 1) ** 2, lipschitz=lipschitz)
    assert end == pytest.approx(2 - 2 * 5.9 / (passing + 0.2))
    assert optimizer.stats["lipschitz"] == passing / 2


@pytest.mark.parametrize("build", [sosp.FOABM, sosp.SOABM])
def test_a_step_goes_at_most_half_way_to_the_boundary(build):
    assert stepped(build, lambda x: 1e3 * x)[0] == pytest.approx(1)


@pytest.mark.parametrize(("slope", "weight"), [(0.06, 0.05), (0.07, 0.1)])
def test_the_first_order_method_restarts_once_v_is_below_a_third_of_epsilon(slope, weight):
    assert stepped(sosp.FOABM, lambda x: slope * x, steps=2)[1].stats["barrier_weight"] == weight


def second_order_step(derivatives, estimate):
    """From x = 2 with μ = 0.025: the step of (38) and (39), and tests (40) and (41)."""
    value, slope, bend = derivatives(2.0)
    gradient, hessian = 2 * slope - 0.025, 4 * bend
    length = min(0.5, (math.sqrt(hessian**2 + 2 * estimate * abs(gradient)) - hessian) / estimate)
    move = -2 * math.copysign(length, gradient)
    new_value, new_slope, _ = derivatives(2 + move)
    below = new_value <= value + slope * move + bend * move**2 / 2 + estimate / 6 * length**3
    return 2 + move, below, 2 * abs(new_slope - slope - bend * move) <= estimate / 2 * length**2


@pytest.mark.parametrize(
    ("loss", "failing"),
    [
        (lambda x: 5 * x**3, 2),
        (lambda x: 40 * x - 20 * (x - 2) ** 3 * (2 - 3 / 2 * (x - 2) ** 2 / 1.25), 1),
    ],
)
def test_a_second_order_step_needs_both_inequalities(loss, failing):
    def derivatives(at):
        x = torch.tensor(at, dtype=torch.float64)
        first = torch.func.grad(loss)
        return [float(f(x)) for f in (loss, first, torch.func.grad(first))]

    tries = [second_order_step(derivatives, 14.4 * 2**i) for i in range(20)]
    passing = next(i for i, (_, *tests) in enumerate(tries) if all(tests))
    assert any(one[3 - failing] and not one[failing] for one in tries[:passing])
    end, optimizer = stepped(sosp.SOABM, loss)
    assert end == pytest.approx(tries[passing][0])
    assert optimizer.stats["lipschitz"] == pytest.approx(14.4 * 2**passing / 2)


def test_the_second_order_method_restarts_after_two_short_steps():
    weights = [
        stepped(sosp.SOABM, lambda x: 0.0125 * x, steps=n)[1].stats["barrier_weight"]
        for n in (2, 3)
    ]
    assert weights == [0.025, 0.0125]


@pytest.mark.parametrize("build", [sosp.FOABM, sosp.SOABM])
def test_a_failed_search_ends_no_stage(build):
    end, optimizer = stepped(build, lambda x: x.where(x == 2, math.nan), steps=2)
    assert (end, optimizer._signal, optimizer._method.accuracy) == (2, "stalled", 0.1)


def ill_conditioned_step(**options):
    """From x = 1, where the local norm is Euclidean: the relative residual of (38), and stats."""
    spectrum, slope = torch.logspace(0, 4, 150).double(), torch.arange(150.0).cos().double() / 10
    x = variable(torch.ones(150))
    optimizer = sosp.SOABM.paper([x], [sosp.NonNegative(x)], **options)
    optimizer.step(lambda: (x - 1) @ (slope + spectrum * (x - 1) / 2))
    stats, step = optimizer.stats, x.detach() - 1
    gradient = slope - stats["barrier_weight"]
    residual = gradient + (spectrum + stats["lipschitz"] * step.norm()) * step
    return residual.norm() / gradient.norm(), stats


def test_the_cubic_subproblem_is_solved_to_rounding():
    residual, stats = ill_conditioned_step()
    assert residual < 1e-10 and stats["subproblem_solved"]


def test_a_subsolver_that_runs_out_of_steps_says_so():
    with pytest.warns(UserWarning, match="Raise subsolver_steps=5"):
        residual, stats = ill_conditioned_step(subsolver_steps=5)
    assert residual > 1e-3 and not stats["subproblem_solved"]
    with pytest.raises(TypeError, match="no subsolver"):
        stepped(sosp.FOABM, lambda x: x, subsolver_steps=5)
