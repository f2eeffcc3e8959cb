"""The answers are minima, by SciPy, by the optimality conditions, and by known solutions."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import minimize, nnls
from torch.autograd.functional import hessian, jacobian

import torchsosp as sosp
from tests.feasible.shapes import assert_near, on_simplex, on_sphere, positive, sphere, total

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)


def for_scipy(function, x, sign=1):
    def one(y):
        return sign * function(y[None], x[None])[0]

    return {
        "fun": lambda y: one(torch.tensor(y)).numpy(),
        "jac": lambda y: jacobian(one, torch.tensor(y)).numpy(),
    }


@seeded
@given(seeds, st.integers(3, 7), st.booleans(), st.booleans(), st.integers(0, 6))
def test_convex_programs_agree_with_scipy(seed, size, curved, coupled, decades):
    """We get the rows in wild units, and SciPy gets them plain."""
    torch.manual_seed(seed)
    A, G, B = torch.randn(size // 3, size), torch.randn(size + 2, size), torch.randn(size, size)
    inside, start = torch.randn(2, size), 5 * torch.randn(2, size)
    units = 10 ** (decades * (2 * torch.rand(len(A) + len(G)) - 1))

    def cost(y, x):
        return (y - 2).square().sum(1) + ((y @ B).logsumexp(1) if coupled else y.exp().sum(1))

    def equalities(y, x):
        return (y - x) @ A.T

    def inequalities(y, x):
        return (y - x) @ G.T - 0.5 + curved * (y - x).square().mean(1, keepdim=True)

    found = sosp.argmin(
        cost,
        start,
        inside,
        equalities=lambda y, x: units[: len(A)] * equalities(y, x),
        inequalities=lambda y, x: units[len(A) :] * inequalities(y, x),
    )
    assert equalities(found, inside).abs().max() < 1e-12 and inequalities(found, inside).max() <= 0
    for y, x in zip(found, inside, strict=True):
        rows = [
            {"type": "eq", **for_scipy(equalities, x)},
            {"type": "ineq", **for_scipy(inequalities, x, -1)},
        ]
        best = minimize(x0=x.numpy(), **for_scipy(cost, x), constraints=rows, tol=1e-12)
        assert_near(y, best.x, 1e-5)


@seeded
@given(seeds, st.integers(3, 6))
def test_nonconvex_answers_meet_the_second_order_condition(seed, size):
    torch.manual_seed(seed)
    Q, W, centre = torch.randn(size, size), torch.randn(size, size), torch.randn(size)

    def cost(y):
        return (y @ Q * y + (y @ W).sin()).sum(1)

    def equalities(y):
        return y[:, :1] - y[:, 1:2] * y[:, 2:3]

    def inequalities(y):
        return torch.cat([y.square() - 4, 1 - (y - centre).square().sum(1, keepdim=True)], 1)

    def everything(y):
        return torch.cat([cost(y[None]), equalities(y[None])[0], inequalities(y[None])[0]])

    for y in sosp.argmin(
        cost, torch.randn(3, size), equalities=equalities, inequalities=inequalities
    ):
        values, slopes = everything(y).numpy(), jacobian(everything, y).numpy()
        assert abs(values[1]) < 1e-12 and values[2:].max() <= 0
        active = 1 + np.flatnonzero(values[1:] > -1e-7)
        # The equality's multiplier may have either sign, so its row is there twice.
        multipliers, residual = nnls(np.vstack([slopes[active], -slopes[1]]).T, -slopes[0])
        assert residual < 1e-7
        weights = torch.zeros(len(values))
        weights[0], weights[active] = 1, torch.tensor(multipliers[:-1])
        weights[1] -= multipliers[-1]
        curvature = hessian(lambda y, weights=weights: weights @ everything(y), y).numpy()
        free = null_space(slopes[active])
        assert np.linalg.eigvalsh(free.T @ curvature @ free).min(initial=0) > -1e-7


def columns(function):
    """Lets a problem name its variables, and return its rows as a list."""

    def of_y(y):
        values = function(*y.unbind(1))
        return torch.stack(values, 1) if isinstance(values, list) else values

    return function and of_y


# The cost, equalities, inequalities, start, and lowest cost.
STATIONARY = {
    "saddle": (lambda a, b: (a**2 - 1) ** 2 + b**2, None, None, [0, 0], 0),
    "shallow saddle": (lambda a, b: 1e-4 * (a**2 - 1) ** 2 + b**2, None, None, [0, 0], 0),
    "monkey saddle": (
        lambda a, b: a**3 - 3 * a * b**2 + (a**2 + b**2) ** 2,
        None,
        None,
        [0, 0],
        -27 / 256,
    ),
    "saddle on a bound": (lambda a, b: a**2 - b**2, None, lambda a, b: [-b, b - 1], [0, 0], -1),
    "maximum": (lambda a, b: -(a**2) - b**2, None, lambda a, b: [a**2 - 1, b**2 - 1], [0, 0], -2),
    "flat maximum": (lambda a, b: -(a**4) - b**4, None, lambda a, b: a**2 + b**2 - 1, [0, 0], -1),
    "top of a circle": (lambda a, b: a, lambda a, b: a**2 + b**2 - 1, None, [1, 0], -1),
    "centre of a circle": (lambda a, b: a + 0 * b, lambda a, b: a**2 + b**2 - 1, None, [0, 0], -1),
}
HARD = {
    "Rosenbrock": (lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, None, None, [-1.2, 1], 0),
    "Wächter and Biegler's trap": (
        lambda a, b, c: a,
        lambda a, b, c: [a**2 - b - 1, a - c - 0.5],
        lambda a, b, c: [-b, -c],
        [-2, 3, 1],
        1,
    ),
    "complementarity": (
        lambda a, b: (a - 1) ** 2 + (b - 1) ** 2,
        lambda a, b: a * b,
        lambda a, b: [-a, -b],
        [0, 0],
        1,
    ),
    "no interior": (
        lambda a, b: a + b,
        None,
        lambda a, b: [a**2 + b**2 - 2, 2 - a**2 - b**2],
        [0, 0],
        -2,
    ),
    "a face of minima": (lambda a, b: a + b, None, lambda a, b: [-a, -b, 1 - a - b], [0, 0], 1),
    "no cost": (lambda a, b: 0 * a, lambda a, b: a**2 + b**2 - 1, lambda a, b: 0.5 - a, [0, 0], 0),
    "start outside the domain": (
        lambda a, b: a * a.log() + b * b.log(),
        lambda a, b: a + b - 1,
        None,
        [0, -1],
        -math.log(2),
    ),
    "start on an infinite slope": (
        lambda a, b: -a.sqrt() - b.sqrt(),
        None,
        lambda a, b: [a + b - 2, -a, -b],
        [0, 0],
        -2,
    ),
    "far away": (lambda a, b: 1e-6 * (a + b), None, lambda a, b: a**2 + b**2 - 2e12, [0, 0], -2),
    "unequal variables": (
        lambda a, b: a / 100 + 100 * b,
        None,
        lambda a, b: (a / 100) ** 2 + (100 * b) ** 2 - 2,
        [0, 0],
        -2,
    ),
}


@pytest.mark.parametrize("name", [*STATIONARY, *HARD])
def test_known_minima(name):
    *functions, start, lowest = {**STATIONARY, **HARD}[name]
    cost, equalities, inequalities = map(columns, functions)
    start = torch.tensor([start]).double()
    y = sosp.argmin(cost, start, equalities=equalities, inequalities=inequalities)
    assert_near(cost(y), lowest, 1e-8)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e5])
def test_the_nearest_point_is_found_to_rounding(scale):
    z, level = 2 * scale * torch.randn(20, 6), scale * (torch.rand(20) + 0.5)
    y = sosp.Feasible(total, positive).eval()(z, level)
    assert y.min() >= 0
    assert_near(y / scale, on_simplex(z, level) / scale)
    assert_near(sosp.Feasible(sphere).eval()(z, level) / scale, on_sphere(z, level) / scale)


def test_training_keeps_answers_feasible_and_near():
    z, level = torch.randn(20, 6), torch.ones(20)
    y = sosp.Feasible(total, positive)(z, level)
    assert y.min() > 1e-5 and total(y, level).abs().max() < 1e-14
    assert_near(y, on_simplex(z, level), 0.1)
    assert_near(sosp.Feasible(total, positive, smoothing=0)(z, level), on_simplex(z, level))


@pytest.mark.parametrize("curved", [False, True])
def test_redundant_equalities_in_any_units(curved):
    z, level, units = torch.randn(5, 4), torch.rand(5) + 1, torch.tensor([1e-6, 1, 1e6, 0, -3])
    row = sphere if curved else total
    y = sosp.Feasible(lambda y, level: row(y, level)[:, None] * units).eval()(z, level)
    assert_near(y, on_sphere(z, level) if curved else z - total(z, level)[:, None] / 4)


def test_equalities_that_leave_no_freedom():
    A, x = torch.randn(5, 3), torch.rand(4, 3)
    layer = sosp.Feasible(lambda y, x: (y - x) @ A.T, positive)
    assert_near(layer(torch.randn(4, 3), x), x)


def test_a_trapped_run_starts_again():
    """Near z, the violation has a local minimum that is not 0."""
    layer = sosp.Feasible(lambda y: y**3 - 3 * y + 18).eval()
    assert_near(layer(torch.tensor([[1.0], [1.5], [-4.0]])), -3)


def test_no_leap_turns_a_joint_by_whole_circles():
    def miss(angles, target):
        headings = angles.cumsum(1)
        return torch.stack([headings.cos().sum(1), headings.sin().sum(1)], 1) - target

    z, target = 0.7 * torch.randn(100, 6), 3 + torch.rand(100, 2)
    y = sosp.Feasible(miss).eval()(z, target)
    assert miss(y, target).abs().max() < 1e-12 and (y - z).abs().max() < 2 * math.pi


def test_an_answer_does_not_depend_on_the_rest_of_the_batch():
    z, radius = torch.randn(6, 3) * torch.logspace(-2, 3, 6)[:, None], torch.rand(6) + 1
    layer = sosp.Feasible(sphere, lambda y, radius: y - 0.9 * radius[:, None])
    alone = [layer(z[[i]], radius[[i]]) for i in range(6)]
    assert_near(layer(z, radius), torch.cat(alone), 1e-11)


def test_finished_samples_leave_the_batch():
    sizes = []

    def cost(y):
        sizes.append(len(y))
        return 100 * (y[:, 1] - y[:, 0] ** 2) ** 2 + (1 - y[:, 0]) ** 2

    start = torch.ones(50, 2).index_fill(0, torch.tensor([7]), -1.0)
    assert_near(sosp.argmin(cost, start), 1)
    assert sizes.count(1) > 2 * sizes.count(50)
