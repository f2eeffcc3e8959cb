"""Each line of Algorithms 2.1, 5.1 and 6.1, on steps that are worked out here."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import torchsosp as sosp
from problems.sampled import quadratically_constrained
from tests import known
from tests.known import variable
from torchsosp.papers.wang import ConditionA, gradient_subsolver


def cubic_minimizer(gradient, hessian, sigma):
    values, vectors = np.linalg.eigh(hessian)

    def step(shift):
        return -vectors @ (vectors.T @ gradient / (values + shift))

    low = max(0, -values[0]) + 1e-12
    return step(
        optimize.brentq(lambda t: sigma * np.linalg.norm(step(t)) / 2 - t, low, 1e9, xtol=1e-14)
    )


@pytest.mark.parametrize("constant", [False, True])
def test_three_iterations_line_by_line(constant):
    """f = x₀⁴ + x₁ and c = |x|² - 1."""
    x = variable([1.0, 0.5])
    circle = sosp.Equality(lambda: x @ x - 1, name="circle", multiplier=0.3)
    options = {"cubic_weight": 4, "penalty": 2, "dual_step": 0.5, "constant_cubic_weight": constant}
    optimizer = sosp.ICPD.paper([x], [circle], **options)
    point, multiplier, dual_steps = np.array([1.0, 0.5]), 0.3, 0.0
    for k in (1, 2, 3):
        beta = 2 * k ** (2 / 9)
        sigma, estimate = (
            4 if constant else 2 * (dual_steps + beta),
            multiplier + beta * (point @ point - 1),
        )
        gradient = np.array([4 * point[0] ** 3, 1]) + 2 * estimate * point
        hessian = np.diag([12 * point[0] ** 2, 0]) + 2 * estimate * np.eye(2)
        point = point + cubic_minimizer(
            gradient, hessian + 4 * beta * np.outer(point, point), sigma
        )
        optimizer.step(lambda: x[0] ** 4 + x[1])
        assert x.tolist() == pytest.approx(point, abs=1e-9)
        assert optimizer.multipliers["circle"].item() == pytest.approx(multiplier)
        multiplier += 0.5 * k**-1.1 * (point @ point - 1)
        dual_steps += 0.5 * k**-1.1


@pytest.mark.parametrize("omega", [1e-2, 1e-6])
def test_the_step_meets_condition_a_and_stops_there(omega):
    spectrum, gradient, sigma = np.linspace(-1, 3, 300), np.cos(np.arange(300.0)), 5.0
    x = variable(torch.zeros(300))
    optimizer = sosp.ICPD.paper([x], cubic_weight=sigma, subproblem_tol=omega)
    optimizer.step(lambda: x @ (torch.tensor(gradient) + torch.tensor(spectrum) * x / 2))
    step, best = x.detach().numpy(), cubic_minimizer(gradient, np.diag(spectrum), sigma)
    length = np.linalg.norm(step)

    def model(s):
        return s @ (gradient + spectrum * s / 2) + sigma / 6 * np.linalg.norm(s) ** 3

    assert abs(np.linalg.norm(best) - length) <= omega ** (1 / 3)
    assert model(step) <= model(best) + sigma * omega / 18
    residual = np.linalg.norm(gradient + (spectrum + sigma * length / 2) * step)
    assert sigma * omega / 1e4 < residual <= sigma * omega ** (2 / 3)
    assert optimizer.stats["condition_a"] and optimizer.stats["hessian_products"] < 40


def test_the_residuals_that_imply_condition_a():
    condition = ConditionA(cubic_weight=36.0, omega=1e-3, rounding=0.0)
    assert condition.allowed_residual(0.45) == pytest.approx(2e-3)
    assert condition.allowed_residual(0.0) == pytest.approx(2e-2)


def test_it_ends_after_two_short_steps_that_meet_condition_a():
    x = variable([1e-6, 2e-6])

    def signals(**options):
        optimizer = sosp.ICPD.paper([x], **options)
        return [(optimizer.step(lambda: x @ x + 9 * x[0] ** 2), optimizer._signal)[1] for _ in "ab"]

    assert signals(perturbation=0, subsolver_steps=1) == [None, None]
    assert signals() == [None, "stationary"]


def test_two_steps_of_the_gradient_subsolver():
    """With H = 2, g = 4 and σ = 4, (5.4) has S = 3 and R = 2, so η = 1 / 48."""
    one, never = torch.ones(1, dtype=torch.float64), ConditionA(4.0, 1e-30, 0.0)
    step, solved = gradient_subsolver(lambda s: 2 * s, 4 * one, -7 * one, 1.0, never, 2)
    first = -3 / 48
    assert step.item() == pytest.approx(first - (3 + 2 * first - 2 * first**2) / 48) and not solved


def test_the_perturbation_leaves_a_saddle():
    x = variable([0.0, 0.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=4, perturbation=1e-6)
    optimizer.step(lambda: x[0] ** 2 - x[1] ** 2)
    assert x.abs().tolist() == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("dtype", "options", "met"),
    [
        (torch.float64, {}, True),
        (torch.float32, {}, False),
        (torch.float32, {"subproblem_tol": 1e-4}, True),
        (torch.float64, {"perturbation": 0.1}, False),
        (torch.float64, {"perturbation": 1e-4, "subproblem_tol": 1e-4}, True),
        (torch.float64, {"subsolver_steps": 3}, False),
    ],
)
def test_condition_a_is_reported_only_at_a_residual_that_it_allows(dtype, options, met):
    spectrum, gradient = torch.linspace(1, 3, 20).to(dtype), torch.arange(20.0).cos().to(dtype)
    x = torch.zeros(20, dtype=dtype, requires_grad=True)
    optimizer = sosp.ICPD.paper([x], cubic_weight=2, **options)
    optimizer.step(lambda: x @ (gradient + spectrum * x / 2))
    step, omega = x.detach().double(), options.get("subproblem_tol", 1e-12)
    residual = (gradient + (spectrum + step.norm()) * step).norm()
    assert optimizer.stats["condition_a"] == met == (residual <= 2 * omega ** (2 / 3))


@pytest.mark.parametrize(("options", "met"), [({"perturbation": 0}, False), ({}, True)])
def test_condition_a_needs_more_than_a_small_residual_at_a_saddle(options, met):
    x = variable([0.0, 0.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=4, **options)
    optimizer.step(lambda: x[0] ** 2 - x[1] ** 2)
    assert optimizer.stats["condition_a"] == met == bool(x.any())


@pytest.mark.parametrize(("sigma", "after", "moves"), [(1e-3, 2e-3, False), (100, 50, True)])
def test_the_ratio_test(sigma, after, moves):
    x = variable([3.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=sigma, adaptive_cubic_weight=True)
    optimizer.step(lambda: (1 + x.square()).log().sum())
    assert (optimizer.stats["cubic_weight"], x.item() != 3) == (after, moves)


def test_a_cubic_weight_under_which_the_loss_would_rise_is_raised():
    x = variable([3.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=1e-3)
    optimizer.step(lambda: (1 + x.square()).log().sum())
    assert abs(x.item()) < 3 and optimizer.stats["cubic_weight"] == pytest.approx(4**4 * 1e-3)


def test_section_7_1_is_solved():
    instance = quadratically_constrained(50, 50, 1000, seed=0)
    optimizer = sosp.ICPD.paper(
        instance.params, instance.constraints, penalty=8, penalty_exponent=0
    )
    optimizer.solve(instance.loss, 60)
    assert math.isclose(instance.quality() + instance.violation(), 0, abs_tol=1e-3)


def test_it_raises_the_penalty_only_without_contraction():
    problem = known.circle()
    optimizer = sosp.ICPD.paper([problem.x], problem.constraints, penalty_increment=2.0)
    optimizer.step(problem.loss)
    raised = []
    for _ in range(15):
        before = optimizer.stats
        optimizer.step(problem.loss)
        raised.append(optimizer.stats["violation"] > 0.9 * before["violation"])
        assert optimizer.stats["penalty"] == before["penalty"] + 2.0 * raised[-1]
    assert any(raised) and not all(raised)


def test_an_adaptive_weight_recovers_from_a_tiny_one():
    x = variable([3.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=1e-3, adaptive_cubic_weight=True)
    assert optimizer.solve(lambda: (1 + x.square()).log().sum()).status == "converged"
    assert x.item() == pytest.approx(0, abs=1e-5)


def test_it_takes_curvature_from_the_second_closure():
    x = variable([2.0])
    optimizer = sosp.SCPD.paper([x], cubic_weight=1e-6, perturbation=0, subsolver_steps=5000)
    optimizer.step(lambda: x.square().sum(), hessian_closure=lambda: 4 * x.square().sum())
    assert x.item() == pytest.approx(2 - 4 / 8, abs=2e-3)
