import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd.functional import hessian, jacobian

import torchsosp as sosp
from tests.known import double, normal
from torchsosp.sets.region import Region

INF = math.inf


class Ellipsoid(sosp.Barrier):
    def value(self, x):
        return -(1 - x.square().mean() - x.sum().square() / 10).log()

    def interior_point(self):
        return torch.zeros_like(self.parameter)


def polytope(p):
    return sosp.Polytope(p, torch.cat([normal(5, 6), torch.eye(6), -torch.eye(6)]), 1.0)


def redundant(p):
    rows = normal(2, p.numel())
    rows = torch.cat([rows, rows.sum(0, keepdim=True)])
    return sosp.LinearEquality(p, rows, rows.sum(1) / 3)


SETS = {
    "orthant": ((2, 3), lambda p: [sosp.NonNegative(p)]),
    "scalar": ((), lambda p: [sosp.Box(p, 1, 2)]),
    "box": ((2, 3), lambda p: [sosp.Box(p, [-1, -INF, 0.3], [2, 0, 0.3])]),
    "ball": ((2, 3), lambda p: [sosp.Ball(p, 1.5)]),
    "balls": ((2, 3, 2), lambda p: [sosp.Ball(p, 0.5, dim=1)]),
    "l1": ((2, 3), lambda p: [sosp.L1Ball(p, 2)]),
    "simplices": ((3, 2), lambda p: [sosp.Simplex(p, dim=0)]),
    "cones": ((2, 4), lambda p: [sosp.SecondOrderCone(p)]),
    "psd": ((2, 3, 3), lambda p: [sosp.PositiveSemidefinite(p)]),
    "polytope": ((2, 3), lambda p: [polytope(p)]),
    "own": ((2, 3), lambda p: [Ellipsoid(p)]),
    "two boxes": ((3,), lambda p: [sosp.NonNegative(p), sosp.Box(p, -1, 1)]),
    "orthant, balls": ((2, 3), lambda p: [sosp.NonNegative(p), sosp.Ball(p, 1, dim=1)]),
    "doubly stochastic": ((3, 3), lambda p: [sosp.Simplex(p, 0), sosp.Simplex(p, 1)]),
    "box, plane": ((6,), lambda p: [sosp.Box(p, 0, 1), redundant(p)]),
    "simplices, ball": ((2, 3), lambda p: [sosp.Simplex(p), sosp.Ball(p, 0.9)]),
    "psd, ball": ((3, 3), lambda p: [sosp.PositiveSemidefinite(p), sosp.Ball(p, 1)]),
    "cone, box": ((2, 3), lambda p: [sosp.SecondOrderCone(p), sosp.Box(p, 0.1, 1)]),
    "correlation": (
        (3, 3),
        lambda p: [sosp.PositiveSemidefinite(p), sosp.Box(p, 2 * torch.eye(3) - 1, 1)],
    ),
    "density": (
        (3, 3),
        lambda p: [sosp.PositiveSemidefinite(p), sosp.LinearEquality(p, torch.eye(3)[None], 1)],
    ),
}
every_set = pytest.mark.parametrize("name", SETS)
seeds = given(seed=st.integers(0, 10_000))
quick = settings(derandomize=True, deadline=None, max_examples=4)


def region_and_point(name, seed):
    shape, build = SETS[name]
    p = normal(*shape, seed=seed)
    region = Region([p], build(p), p.new_zeros(0))
    x = region.entered(p.reshape(-1))
    # A few random steps inwards, so that finite precision does not blur the comparison.
    for step in range(3):
        norm = region.geometry(x).norm()
        pull = -norm.pull(region.gradient(x))
        x = x + norm.push(0.9 * pull / max(1, pull.norm()) + 0.01 * normal(len(x), seed=step))
    return region, x


@every_set
@quick
@seeds
def test_gradient_and_local_norm_agree_with_autograd(name, seed):
    region, x = region_and_point(name, seed)
    (piece,) = region.pieces

    def barrier(z):
        return sum(one.value(z.reshape(one.parameter.shape)) for one in piece.sets.barriers)

    identity = torch.eye(len(x), dtype=x.dtype)
    geometry, exact = region.geometry(x), hessian(barrier, x)
    torch.testing.assert_close(region.gradient(x), jacobian(barrier, x))
    torch.testing.assert_close(geometry.times(identity), exact, rtol=1e-6, atol=1e-9 * exact.max())
    M = geometry.norm().push(identity).T
    torch.testing.assert_close(geometry.norm().pull(identity), M)
    # MᵀHM is an orthogonal projection of the rank of M exactly when MMᵀ inverts H on its range.
    whitened = M.T @ exact @ M
    torch.testing.assert_close(whitened @ whitened, whitened, atol=1e-6, rtol=0)
    assert round(whitened.trace().item()) == torch.linalg.matrix_rank(M, rtol=1e-10)
    assert geometry.norm().pull(region.gradient(x)).square().sum() <= region.complexity + 1e-9


@every_set
@quick
@seeds
def test_the_unit_dikin_ellipsoid_lies_inside(name, seed):
    region, x = region_and_point(name, seed)
    norm = region.geometry(x).norm()
    outwards = norm.pull(region.gradient(x))
    for u in [outwards, *torch.eye(len(x)).double(), *normal(10, len(x), seed=seed)]:
        for sign in (1, -1):
            assert not region.outside(x + norm.push(sign * 0.999 * u / u.norm()))


@every_set
@settings(quick, max_examples=2)
@seeds
def test_the_projection_makes_an_obtuse_angle_with_the_set(name, seed):
    region, inside = region_and_point(name, seed)
    x = 2 * normal(len(inside), seed=seed + 1)
    nearest = region.projected(x)
    assert not region.outside(nearest.lerp(inside, 0.1))
    for other in (inside, region.projected(nearest + 0.1 * normal(len(x), seed=seed + 2))):
        assert (x - nearest) @ (other - nearest) <= 1e-6
    assert (region.entered(x) - nearest).norm() < 0.05


@every_set
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pressing_outwards_never_reaches_the_boundary(name, dtype):
    shape, build = SETS[name]
    p = normal(*shape).to(dtype)
    region = Region([p], build(p), p.new_zeros(0))
    x = region.entered(p.reshape(-1))
    for _ in range(40):
        norm = region.geometry(x).norm(1.0, 1e-30)
        x = region.advanced(x, norm.mended(x, norm.push(normal(len(x), seed=1).to(dtype))))
        assert not region.outside(x) and math.isfinite(region.value(x))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: [sosp.Box(p, 1, 0)], "Box.*empty"),
        (lambda p: [sosp.Ball(p, -1)], "Ball.*empty"),
        (lambda p: [sosp.Polytope(p, [[1, 0], [-1, 0]], [0, -1])], "Polytope.*empty"),
        (lambda p: [sosp.NonNegative(p), sosp.Box(p, -2, -1)], "NonNegative and Box.*empty"),
        (lambda p: [sosp.Simplex(p), sosp.Ball(p, 0.5)], "Simplex.*Ball.*empty"),
        (lambda p: [sosp.Box(p, 1, 2), sosp.L1Ball(p, 2)], "Box.*L1Ball.*no interior"),
        (lambda p: [sosp.LinearEquality(p, [[1, 1], [2, 2]], [1, 3])], "LinearEq.*inconsistent"),
    ],
)
def test_an_empty_set_is_refused_by_name(build, message):
    p = double([5.0, -3.0])
    with pytest.raises(ValueError, match=message):
        Region([p], build(p), p.new_zeros(0)).entered(p)


def test_a_barrier_that_needs_too_large_a_matrix_is_refused_at_once():
    p = torch.zeros(10_000, requires_grad=True)
    with pytest.raises(ValueError, match="dense 10000 by 10000.*Split the tensor"):
        sosp.SOABM([p], [Ellipsoid(p)])


def test_the_analytic_centre():
    p, q = double([0.7, 0.2, 0.1]), double([2.0])
    region = Region([p, q], [sosp.Simplex(p), sosp.NonNegative(q)], p.new_zeros(0))
    torch.testing.assert_close(region.centred(torch.cat([p, q])), double([1 / 3] * 3 + [2]))
