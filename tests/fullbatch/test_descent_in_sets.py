"""Deterministic optimizers under sets and matrix constraints, against closed forms."""

import pytest
import torch

import torchsosp as sosp
from tests import known
from tests.known import double, normal, variable
from torchsosp.linalg.symmetric import symmetrized

pytestmark = pytest.mark.filterwarnings("ignore:The parameters were not strictly inside")

TARGET = double([1.5, -1.0, 0.5])
PROJECTIONS = {
    "orthant": (sosp.NonNegative, [1.5, 0, 0.5]),
    "box": (lambda p: sosp.Box(p, [0, -2, 1], [1, torch.inf, 1]), [1, -1, 1]),
    "ball": (lambda p: sosp.Ball(p, 1), TARGET / TARGET.norm()),
    "l1": (lambda p: sosp.L1Ball(p, 1), [0.75, -0.25, 0]),
    "simplex": (sosp.Simplex, [1, 0, 0]),
    "cone": (sosp.SecondOrderCone, TARGET),
    "polytope": (lambda p: sosp.Polytope(p, [[1, 0, 1]], [1]), [1, -1, 0]),
    "plane": (lambda p: sosp.LinearEquality(p, [[1, 1, 1], [2, 2, 2]], [4, 8]), TARGET + 1),
}
WITH_SETS = {
    "ICPD": sosp.ICPD,
    "ICPD.krylov": lambda *args: sosp.ICPD(*args, dense_limit=0),
    "BarrierAL": sosp.BarrierAL,
    "BarrierAL.cg": lambda *args: sosp.BarrierAL(*args, dense_limit=0),
}
with_sets = pytest.mark.parametrize("build", WITH_SETS.values(), ids=WITH_SETS)


@with_sets
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("make", "answer"), PROJECTIONS.values(), ids=PROJECTIONS)
def test_projections_from_strictly_inside(build, make, answer, dtype):
    x = variable([0.1, 0.3, -2.0], dtype)
    restriction = make(x)

    def closure():
        assert not isinstance(restriction, sosp.Barrier) or restriction.contains(x.detach())
        return (x - TARGET.to(dtype)).square().sum()

    assert build([x], [restriction]).solve(closure).status == "converged"
    torch.testing.assert_close(x.detach().double(), double(answer), atol=5e-3, rtol=0)


@with_sets
@pytest.mark.parametrize("as_set", [True, False])
def test_the_nearest_semidefinite_matrices(build, as_set):
    target, x = symmetrized(normal(2, 3, 3)), variable(torch.eye(3).repeat(2, 1, 1))
    values, vectors = torch.linalg.eigh(target)
    answer = vectors * values.clamp_min(0)[:, None] @ vectors.mT
    cone = sosp.PositiveSemidefinite(x) if as_set else sosp.Semidefinite(lambda: symmetrized(x))
    optimizer = build([x], [cone])
    assert optimizer.solve(lambda: (x - target).square().sum() / 2).status == "converged"
    torch.testing.assert_close(x.detach(), answer, atol=1e-5, rtol=0)
    if not as_set:
        torch.testing.assert_close(
            optimizer.multipliers[cone.name], answer - target, atol=1e-5, rtol=0
        )


@with_sets
def test_a_saddle_on_the_boundary_of_a_ball_is_left(build):
    x = variable([0.0, 0.999, 0.0])
    result = build([x], [sosp.Ball(x, 1)]).solve(lambda: -double([3, 2, 1]) @ x.square())
    assert result.status == "converged"
    assert x.detach().abs().tolist() == pytest.approx([1, 0, 0], abs=1e-4)


@with_sets
def test_sets_beside_constraints_and_free_parameters(build):
    x, free = variable([0.5, 0.5]), variable([0.0])
    budget = sosp.Equality(lambda: x.sum() + free - 1, name="budget")
    optimizer = build([x, free], [sosp.NonNegative(x), budget])
    result = optimizer.solve(lambda: (x - double([2, -1])).square().sum() + free.square().sum())
    assert result.status == "converged"
    assert [*x.tolist(), free.item()] == pytest.approx([1.5, 0, -0.5], abs=1e-5)
    assert optimizer.multipliers["budget"].item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("problem", known.CONSTRAINED)
@pytest.mark.parametrize("optimizer_class", [sosp.NewtonCGAL, sosp.BarrierAL])
@pytest.mark.parametrize("form", ["dense", "cg", "paper"])
def test_newton_cg_methods_reach_known_answers(problem, optimizer_class, form):
    problem = problem()
    build = optimizer_class.paper if form == "paper" else optimizer_class
    optimizer = build(
        [problem.x], problem.constraints, **({"dense_limit": 0} if form == "cg" else {})
    )
    assert optimizer.solve(problem.loss).status == "converged"
    problem.check(optimizer, 1e-3 if form == "paper" else 1e-5)


def test_a_start_inside_is_untouched_and_one_outside_moves_with_one_warning():
    inside, outside = variable([1e-9, 2.0]), variable([-1.0, 2.0])
    with pytest.warns(UserWarning, match="NonNegative") as caught:
        optimizer = sosp.BarrierAL([inside, outside], map(sosp.NonNegative, [inside, outside]))
        assert inside.tolist() == [1e-9, 2] and 0 < outside[0] < 0.01 and outside[1] == 2
        optimizer.step(lambda: inside @ outside)
    assert len(caught) == 1


def test_what_a_class_cannot_handle_is_refused_naming_one_that_can():
    x = variable([1.0])
    with pytest.raises(ValueError, match="NewtonCG cannot handle Equality.*BarrierAL"):
        sosp.NewtonCG([x], [sosp.Equality()])
    with pytest.raises(ValueError, match="NewtonCGAL cannot handle Ball.*BarrierAL"):
        sosp.NewtonCGAL.paper([x], [sosp.Ball(x, 2)])
    with pytest.raises(ValueError, match="not among the parameters"):
        sosp.BarrierAL([x], [sosp.Ball(x.data, 2)])


@pytest.mark.parametrize("name", ["orthant", "ball", "simplex"])
@pytest.mark.parametrize("optimizer_class", [sosp.BarrierAL, sosp.ICPD])
def test_the_published_forms_handle_sets(optimizer_class, name):
    (make, answer), x = PROJECTIONS[name], variable([0.2, 0.3, 0.5])
    optimizer = optimizer_class.paper([x], [make(x)], tol=1e-2)
    assert optimizer.solve(lambda: (x - TARGET).square().sum()).status == "converged"
    torch.testing.assert_close(x.detach(), double(answer), atol=0.1, rtol=0)
