"""Each line of both Newton-CG papers' Algorithms 1 and 2, on steps that are worked out here."""

import math

import pytest
import torch

import torchsosp as sosp
from tests.known import variable


def stepped(build, start, loss, constraints=lambda x: [], steps=1, **options):
    x = variable(start)
    optimizer = build.paper([x], constraints(x), **options)
    for _ in range(steps):
        optimizer.step(lambda: loss(x).sum())
    return x, optimizer


@pytest.mark.parametrize(("options", "damping"), [({}, 1e-2), ({"curvature_tol": 0.3}, 0.3)])
def test_a_solution_step_is_damped_by_twice_the_curvature_tolerance(options, damping):
    x, _ = stepped(sosp.NewtonCG, [1.0], torch.square, **options)
    assert x.item() == pytest.approx(1 - 2 / (2 + 2 * damping))


def first_passing(loss, start, direction, required, ratio=0.8):
    lengths = (ratio**j for j in range(99))
    return next(
        start + t * direction
        for t in lengths
        if loss(start + t * direction) < loss(start) - required * t * t
    )


def test_the_quadratic_line_search():
    def loss(x):
        return (1 + x * x) ** 0.5

    direction = -(3 / 10**0.5) / (10**-1.5 + 0.1)
    expected = first_passing(loss, 3, direction, 0.9 * 0.05 * direction**2)
    assert expected != first_passing(loss, 3, direction, 0)
    x, _ = stepped(sosp.NewtonCG, [3.0], loss, curvature_tol=0.05, sufficient_decrease=0.9)
    assert x.item() == pytest.approx(expected)


@pytest.mark.parametrize("start", [-1e-6, 1e-6, -0.01, 0.01])
def test_negative_curvature_from_the_oracle_or_from_cg_and_the_cubic_line_search(start):
    def loss(x):
        return x**4 - 2 * x**2

    length = 4 - 12 * start**2
    expected = first_passing(loss, start, math.copysign(length, start), 0.2 * length**3 / 2)
    assert stepped(sosp.NewtonCG, [start], loss)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize(("curvature_tol", "signal"), [(0.5, "stationary"), (1e-3, None)])
def test_it_ends_if_the_oracle_finds_nothing_below_its_own_tolerance(curvature_tol, signal):
    _, optimizer = stepped(
        sosp.NewtonCG, [0.0], lambda x: x**4 - 0.05 * x**2, curvature_tol=curvature_tol
    )
    assert optimizer._signal == signal


@pytest.mark.parametrize("build", [sosp.NewtonCGAL, sosp.BarrierAL])
def test_a_failed_line_search_solves_no_subproblem(build):
    def undefined_nearby(x):
        return 9 * x[0].where(x[0] == 1, math.nan)

    x, optimizer = stepped(
        build, [1.0, 0], undefined_nearby, lambda x: [sosp.Equality(lambda: x[1])], steps=3
    )
    assert (optimizer._signal, optimizer._method.outer) == ("stalled", 0)


def outer_iterations(build, count, multiplier=None, **options):
    """On (x - 3)² with x = 0, whose multiplier is 6: λᵏ, ρ_k and x^{k+1} of each."""
    x = variable([0.0])
    optimizer = build.paper([x], [sosp.Equality(lambda: x, multiplier=multiplier)], **options)
    found, method = [], optimizer._method
    while len(found) < count and optimizer._signal is None:
        before = method.anchor, method.penalty, method.outer
        optimizer.step(lambda: (x - 3).square().sum())
        if method.outer != before[2]:
            found.append(
                (before[0].sum().item(), before[1], x.item(), method.anchor.item(), method.penalty)
            )
    return found, optimizer, x


@pytest.mark.parametrize("build", [sosp.NewtonCGAL, sosp.BarrierAL])
@pytest.mark.parametrize("most", [2.0, 100.0])
def test_the_multiplier_its_safeguard_and_the_penalty(build, most):
    found, *_ = outer_iterations(build, 4, max_multiplier=most, penalty=3.0, penalty_growth=4.0)
    last, raised = 0.0, []
    for k, (multiplier, penalty, x, new_multiplier, new_penalty) in enumerate(found):
        assert new_multiplier == pytest.approx(min(most, multiplier + penalty * x))
        raised.append(k == 0 or abs(x) > 0.25 * last)
        assert new_penalty == penalty * (4 if raised[-1] else 1)
        last = abs(x)
    assert len(found) == 4 and all(raised) == (most < 6)


def test_it_ends_only_when_feasible_and_at_its_final_tolerances():
    _, optimizer, x = outer_iterations(sosp.NewtonCGAL, 99, penalty=0.1, penalty_growth=2.0)
    assert optimizer._signal == "stationary" and abs(x.item()) <= 1e-4
    found, optimizer, _ = outer_iterations(sosp.NewtonCGAL, 99, 6.0, penalty_growth=1.3)
    assert optimizer._signal == "stationary" and len(found) == math.ceil(1 / math.log2(1.3))


@pytest.mark.parametrize(("given", "used"), [(6.0, 6.0), (500.0, 100.0)])
def test_the_first_multiplier_is_the_given_one_within_the_ball(given, used):
    bound = lambda x: [sosp.Equality(lambda: x, multiplier=given)]  # noqa: E731
    x, _ = stepped(sosp.NewtonCGAL, [0.0], lambda x: (x - 3).square(), bound)
    assert x.item() == pytest.approx((6 - used) / (2 + 10 + 2))


@pytest.mark.parametrize(("start", "expected"), [(5.0, 0.0), (0.5, 0.5)])
def test_a_poor_start_is_replaced_by_the_nearly_feasible_point(start, expected):
    """At both points the first subproblem is solved already, so no step follows."""
    x, _ = stepped(
        sosp.NewtonCGAL,
        [start],
        lambda x: -0.9 * x,
        lambda x: [sosp.Equality(lambda: x)],
        penalty=1.0,
    )
    assert x.item() == pytest.approx(expected, abs=1e-4)


def test_the_barrier_weights_and_the_longest_step_in_the_local_norm():
    x, optimizer = stepped(sosp.BarrierAL, [2.0], lambda x: 50 * x, lambda x: [sosp.NonNegative(x)])
    assert x.item() == pytest.approx(2 * (1 - 0.9)) and optimizer.stats["barrier_weight"] == 1 / 4
    weights = set()
    for _ in range(60):
        optimizer.step(lambda: 50 * x.sum())
        weights.add(optimizer.stats["barrier_weight"])
    expected = [max(1e-4, 1.5 ** (k * math.log2(1e-4))) / 4 for k in (2, 1, 0)]
    assert sorted(weights) == pytest.approx(expected)


def test_the_barrier_step_is_damped_by_the_root_of_the_weight():
    x, _ = stepped(sosp.BarrierAL, [2.0], lambda x: x.square() / 2, lambda x: [sosp.NonNegative(x)])
    gradient, hessian = 2 * (2 - 0.25 / 2), 4 * (1 + 0.25 / 4)  # in the local norm
    assert x.item() == pytest.approx(2 - 2 * gradient / (hessian + 2 * 0.25**0.5))


@pytest.mark.parametrize("build", [sosp.NewtonCGAL, sosp.BarrierAL])
def test_the_warm_start_takes_no_hessian_products_and_hands_its_multiplier_on(build):
    x = variable([1.0])
    optimizer = build.paper([x], [sosp.Equality(lambda: x)], warm_start_penalty=1.0, penalty=777.0)
    while optimizer._method.warming:
        optimizer.step(lambda: (x - 3).square().sum())
    assert optimizer.stats["hessian_products"] == 0 and optimizer.stats["penalty"] != 777
    assert optimizer._method.anchor.item() == pytest.approx(6, abs=1e-2)
    assert optimizer.solve(lambda: (x - 3).square().sum()).status == "converged"
    assert optimizer.stats["penalty"] >= 777


def test_the_constraints_are_shifted_by_their_value_at_the_nearly_feasible_point():
    def bound(x):
        return [sosp.Equality(lambda: x, name="zero")]

    _, optimizer = stepped(sosp.NewtonCGAL, [0.04], lambda x: 0 * x, bound, tol=0.1)
    assert optimizer.multipliers["zero"].item() == 0  # and not the penalty times 0.04
