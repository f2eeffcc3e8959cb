import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from problems.planted import planted
from torchsosp.autodiff.parameters import FlatParameters
from torchsosp.autodiff.problem import Problem
from torchsosp.certificate import judge, linearization, second_order
from torchsosp.constraints.modules import Equality, Inequality

quick = settings(derandomize=True, deadline=None, max_examples=30, database=None)


@pytest.fixture(params=["dense", "lanczos", "matrix-free"], scope="module", autouse=True)
def path(request):
    """Sends small problems down the paths of large ones too."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "lanczos":
            patch.setattr(second_order, "DENSE_PARAMETERS", 0)
        if request.param == "matrix-free":
            patch.setattr(linearization, "_FEW_ROWS", 0)
            patch.setattr(linearization, "_DENSE_ROWS", 0)
        yield request.param


def judged(point, loss, eq=None, ineq=None, tol=1e-6, dtype=torch.float64, **options):
    x = torch.as_tensor(point, dtype=dtype).clone().requires_grad_()
    constraints = [Equality(lambda: eq(x), name="eq")] if eq else []
    constraints += [Inequality(lambda: ineq(x), name="ineq")] if ineq else []
    problem = Problem(FlatParameters([x]), constraints, seed=0)
    with problem.using(lambda: loss(x)):
        return judge(problem, problem.evaluate(), tol, **options)


@quick
@given(
    st.integers(0, 2**31),
    st.sampled_from([-500, -1.2, -0.8, 0, 500]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_planted_minima_and_saddles(seed, multiple, dtype):
    lowest = multiple * (1e-3 if dtype == torch.float64 else 1e-2)
    problem, null = planted(seed, lowest, dtype)
    certificate = judged(**problem)
    assert certificate.status == ("saddle" if multiple < -1 else "second_order")
    assert certificate.min_curvature >= lowest - 1e-4
    assert (certificate.multipliers["ineq"] >= 0).all()
    if certificate.passed:
        assert certificate.direction is None and certificate.failure_probability <= 1e-6
    else:
        assert certificate.min_curvature == pytest.approx(lowest, rel=0.1)
        assert float((null @ certificate.direction[0]).norm()) == pytest.approx(1, abs=1e-4)


@settings(quick, max_examples=10)
@given(st.integers(0, 2**31))
def test_a_slope_along_the_constraints_is_measured(seed):
    problem, null = planted(seed, 1.0)
    loss = problem.pop("loss")
    certificate = judged(loss=lambda x: loss(x) + 3e-6 * null[0] @ x, **problem)
    assert certificate.status == "not_stationary"
    assert certificate.stationarity == pytest.approx(3e-6, rel=1e-4)
    assert math.isnan(certificate.min_curvature)


@pytest.mark.parametrize("index", [0, 2])
def test_rayleigh_quotient_on_the_sphere(index):
    diagonal = torch.tensor([1.0, 2.0, 4.0, 8.0])
    certificate = judged(
        torch.eye(4)[index], lambda x: (diagonal * x * x).sum(), eq=lambda x: x @ x - 1
    )
    assert float(certificate.multipliers["eq"]) == pytest.approx(-float(diagonal[index]))
    assert certificate.status == ("saddle" if index else "second_order")
    assert certificate.min_curvature == pytest.approx(-6 if index else 2, rel=1e-2)


def test_without_constraints():
    assert judged([0, 0], lambda x: x[0] * x[1]).min_curvature == pytest.approx(-1)
    assert judged([0, 0], lambda x: x @ x).status == "second_order"
    assert judged([0, 0], lambda x: 0 * x.sum()).status == "second_order"
    assert judged([0, 1], lambda x: x @ x).stationarity == 2
    assert judged([0, 0], lambda x: x[0] * x[1], second_order=False).status == "first_order"


def test_a_direction_points_downhill():
    for slope in (1e-7, -1e-7):
        certificate = judged([0], lambda x, slope=slope: slope * x[0] - x[0] ** 2)
        assert float(certificate.direction[0]) == pytest.approx(-math.copysign(1, slope))


def test_a_vertex_has_no_curvature_to_test():
    certificate = judged([0, 0], lambda x: x.sum() - x @ x, ineq=lambda x: -x)
    assert (certificate.status, certificate.min_curvature) == ("second_order", math.inf)
    assert certificate.multipliers["ineq"].tolist() == pytest.approx([1, 1])


def test_a_multiplier_of_the_wrong_sign_is_not_accepted():
    guess = torch.tensor([-1.0])
    certificate = judged([0], lambda x: x[0], ineq=lambda x: x, multipliers=guess)
    assert (certificate.status, certificate.stationarity) == ("not_stationary", 1)


def test_a_distant_constraint_in_tiny_units_is_not_active():
    def tiny(x):
        return 1e-12 * (x - 5)

    guess = torch.tensor([1e12])
    assert judged([0], lambda x: -x[0], ineq=tiny, multipliers=guess).status == "not_stationary"
    assert judged([0], lambda x: -x @ x, ineq=tiny).status == "saddle"
    assert judged([5], lambda x: -x @ x, ineq=tiny).status == "second_order"


def test_a_point_on_the_central_path_passes():
    certificate = judged([5e-5], lambda x: 0.01 * x[0] - x[0] ** 2, ineq=lambda x: -x)
    assert certificate.status == "second_order"
    assert certificate.complementarity == pytest.approx(5e-5 * 0.0099)


def test_an_inequality_without_force_does_not_hide_a_saddle():
    for sign in (1, -1):
        certificate = judged([0], lambda x: -x @ x, ineq=lambda x, sign=sign: sign * x)
        assert certificate.status == "saddle"
        assert float(certificate.direction[0]) == pytest.approx(-sign)
    # Here the direction of negative curvature leaves the quadrant with either sign.
    assert judged([0, 0], lambda x: x[0] * x[1], ineq=lambda x: -x).status == "second_order"


@pytest.mark.parametrize("size", [1e20, math.nan])
def test_a_wild_guess_hides_nothing(size):
    guess = torch.tensor([size, -size])
    options = {"eq": lambda x: (x @ x - 1).repeat(2), "multipliers": guess}
    assert judged([1, 0], lambda x: x[1], **options).status == "not_stationary"
    assert judged([1, 0], lambda x: -(x[1] ** 2), **options).status == "saddle"


def test_nearly_dependent_constraints_get_their_large_multipliers():
    certificate = judged(
        [0, 0], lambda x: x[1], eq=lambda x: torch.stack([x[0], x[0] + 1e-5 * x[1]])
    )
    assert certificate.status == "second_order"
    assert certificate.multipliers["eq"].tolist() == pytest.approx([1e5, -1e5])


def test_a_constraint_without_slope_restricts_nothing():
    assert judged([0, 0], lambda x: -(x[1] ** 2), eq=lambda x: x[0] ** 2).status == "saddle"


def test_rounding_is_forgiven_only_where_terms_cancel():
    options = {"eq": lambda x: 0.3 * x[0], "dtype": torch.float32, "tol": 1e-4}
    assert judged([0, 0], lambda x: 1.234567e7 * x[0], **options).status == "second_order"
    assert judged([0, 0], lambda x: 1e7 * x[0] + 0.01 * x[1], **options).status == "not_stationary"


def test_infeasibility_is_absolute_and_named():
    certificate = judged([1, 2], lambda x: x @ x, eq=lambda x: x[0] - 1, ineq=lambda x: 1e-3 * x)
    assert certificate.status == "infeasible" and not certificate.passed
    assert certificate.violations == {"eq": 0, "ineq": 2e-3}
    lines = [line.split() for line in str(certificate).splitlines()]
    assert lines[1][:2] == ["feasibility", "2.00e-03"] and lines[2] == ["ineq", "2.00e-03"]


def test_a_spent_budget_is_not_a_pass():
    diagonal = torch.linspace(0, 100, 400)
    certificate = judged(torch.zeros(400), lambda x: (diagonal * x * x).sum(), max_products=5)
    assert (certificate.status, certificate.failure_probability) == ("inconclusive", 1)


def test_projections_cut_short_are_not_a_pass():
    diagonal = torch.ones(600)
    certificate = judged(
        torch.zeros(600),
        lambda x: (diagonal * x * x).sum(),
        eq=lambda x: x.diff() + x.sum(),
        max_products=5,
    )
    assert certificate.status == "inconclusive"


def test_many_bounds():
    target = torch.linspace(-1, 1, 20_000, dtype=torch.float64)
    certificate = judged(target.relu(), lambda x: (x - target).square().sum(), ineq=lambda x: -x)
    assert certificate.status == "second_order"
    assert certificate.min_curvature == pytest.approx(2)
    torch.testing.assert_close(certificate.multipliers["ineq"], 2 * (-target).relu())


def test_missing_entries_are_ignored_and_nothing_changes():
    weights, bias = torch.zeros(2, 1, requires_grad=True), torch.zeros((), requires_grad=True)
    pinned = Equality(name="pinned")
    problem = Problem(FlatParameters([weights, bias]), [pinned, Equality(name="other")], seed=0)

    def closure():
        pinned(weights[:, 0] - torch.tensor([0.0, 9.0]), weight=torch.tensor([1.0, 0.0]))
        return bias**2 - weights.square().sum()

    with problem.using(closure):
        evaluation = problem.evaluate()
        evaluation.jvp(evaluation.point)  # the first product records that double backward is sound
        before, generator = problem.state_dict(), torch.get_rng_state()
        certificate = judge(problem, evaluation, 1e-4)
    assert certificate.status == "saddle" and certificate.unseen == ("other",)
    assert [piece.shape for piece in certificate.direction] == [(2, 1), ()]
    assert abs(float(certificate.direction[0][1])) == pytest.approx(1, rel=1e-2)
    assert problem.state_dict() == before and torch.equal(generator, torch.get_rng_state())
    assert weights.grad is None and not weights.any()


def test_the_strict_measurement_decides_feasibility():
    x, rate = torch.zeros(1, requires_grad=True), Inequality(name="rate")
    problem = Problem(FlatParameters([x]), [rate], seed=0)

    def closure():
        rate(x - 1, strict=torch.tensor([0.5]))
        return x @ x

    with problem.using(closure):
        assert judge(problem, problem.evaluate(), 1e-4).violations == {"rate": 0.5}


@pytest.mark.parametrize("options", [{"tol": -1.0}, {"tol": math.nan}, {"max_products": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        judged([0], lambda x: x @ x, **options)
