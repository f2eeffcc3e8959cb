"""What only looks linear, separable or shared is not taken for it."""

import pytest
import torch

import torchsosp as sosp
from tests.feasible.shapes import assert_near, on_sphere, positive, sphere, total

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def on_plane(z, normals, level):
    excess = (z * normals).sum(1) - level
    return z - (excess / normals.square().sum(-1))[:, None] * normals


@pytest.mark.parametrize(
    "bent",
    [
        lambda a: a + (a - 50).relu(),
        lambda a: 1.5 * a + (a - 50).abs() / 2 - 25,
        lambda a: 2 * a - a.clamp(max=50),
        lambda a: torch.where(a < 50, a, 2 * a - 50),
    ],
)
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_a_bend_far_from_the_start(bent, kind):
    """Each is a up to 50 and 2 a - 50 beyond, where only the second sample's answer lies."""
    layer = sosp.Feasible(**{kind: lambda y, level: level - bent(y[:, 0]) - y[:, 1]}).eval()
    assert_near(layer(torch.zeros(2, 2), torch.tensor([2.0, 450.0])), [[1, 1], [200, 100]])


def test_a_bend_that_changes_only_the_slope_at_the_answer():
    def rows(y):
        return y.sum(1) - 200 + (y[:, 0] - 100) * (y[:, 0] > 50)

    assert_near(sosp.Feasible(rows).eval()(torch.zeros(1, 2)), [[120, 60]])


def test_a_faint_curve():
    def rows(y):
        return y.sum(1) + 1e-9 * y[:, 0] ** 2 - 3

    assert_near(rows(sosp.Feasible(rows).eval()(torch.randn(4, 3))), 0, 1e-12)


@pytest.mark.parametrize("odd", [0, 5, 8])
def test_one_sample_with_a_matrix_of_its_own(odd):
    z, normals = torch.randn(9, 4), torch.randn(4).repeat(9, 1)
    normals[odd, 2] += 1e-6
    y = sosp.Feasible(lambda y, normals: (y * normals).sum(1) - 1).eval()(z, normals)
    assert_near(y, on_plane(z, normals, 1), 1e-13)


def test_samples_whose_equalities_differ_in_rank():
    z, used = torch.randn(3, 3), torch.tensor([[1.0, 0, 0], [1, 1, 1], [0, 0, 0]])
    assert_near(sosp.Feasible(lambda y, used: used * y).eval()(z, used), z * (1 - used))


def test_a_parameter_that_changes_between_calls():
    z, normal = torch.randn(5, 3), torch.nn.Parameter(torch.randn(3))
    layer = sosp.Feasible(lambda y: y @ normal - 1).eval()
    for _ in range(2):
        assert_near(layer(z), on_plane(z, normal, 1))
        normal.data += 1


def test_a_cost_that_is_separable_only_at_the_start():
    def cost(y):
        return (y - 4).square().sum(1) + 50 * (y.sum(1) - 2).relu() ** 2

    assert_near(sosp.argmin(cost, torch.zeros(2, 2)), 104 / 101, 1e-12)


@pytest.mark.parametrize("way", ["closure", "dict"])
def test_samples_that_are_not_plain_arguments(way):
    """They cannot be cut down as the batch shrinks, or repeated for restarts."""
    z, radius = torch.randn(6, 3) * torch.logspace(-2, 2, 6)[:, None], torch.rand(6) + 1
    if way == "closure":
        y = sosp.Feasible(lambda y: sphere(y, radius)).eval()(z)
    else:
        y = sosp.Feasible(lambda y, data: sphere(y, data["radius"])).eval()(z, {"radius": radius})
    assert_near(y, on_sphere(z, radius))


def test_a_shared_argument_as_long_as_the_batch():
    z, weights = torch.randn(4, 4) * torch.logspace(-2, 2, 4)[:, None], torch.rand(4) + 1
    as_argument = sosp.Feasible(lambda y, weights: y.square() @ weights - 1).eval()(z, weights)
    assert_near(as_argument, sosp.Feasible(lambda y: y.square() @ weights - 1).eval()(z))


def test_linear_rows_are_not_called_in_each_step():
    calls = []

    def counted(y, level):
        calls.append(len(y))
        return total(y, level)

    counts = []
    for z in (torch.full((4, 8), 1 / 8), 100 * torch.randn(4, 8)):  # few steps, and many
        calls.clear()
        sosp.Feasible(counted, positive).eval()(z, torch.ones(4))
        counts.append(len(calls))
    assert counts[0] == counts[1]
