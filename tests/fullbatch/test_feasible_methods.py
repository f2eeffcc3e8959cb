"""FOABM, SOABM and NCPDIPM, which never compute the loss outside the feasible set."""

import cvxpy
import pytest
import torch

import torchsosp as sosp
from problems.semidefinite import shifted_factorization
from tests.known import double, normal, variable
from tests.optimizers import assert_identical
from torchsosp.linalg.symmetric import symmetrized

pytestmark = pytest.mark.filterwarnings("ignore:The parameters were not strictly inside")

SECOND_ORDER = {
    "SOABM": sosp.SOABM,
    "SOABM.krylov": lambda *args: sosp.SOABM(*args, dense_limit=0),
    "SOABM.paper": sosp.SOABM.paper,
    "NCPDIPM": sosp.NCPDIPM,
    "NCPDIPM.primal": lambda *args: sosp.NCPDIPM(*args, primal=True, dense_limit=0),
}
ALL = {
    **SECOND_ORDER,
    "FOABM": sosp.FOABM,
    "FOABM.paper": sosp.FOABM.paper,
    "NCPDIPM.paper": sosp.NCPDIPM.paper,
}


@pytest.mark.parametrize("name", [*SECOND_ORDER, "FOABM"])
def test_the_nearest_semidefinite_matrix_from_strictly_inside(name):
    target, x = symmetrized(normal(4, 4)), variable(-torch.eye(4))
    values, vectors = torch.linalg.eigh(target)
    cone = (
        sosp.Semidefinite(lambda: symmetrized(x)) if "IPM" in name else sosp.PositiveSemidefinite(x)
    )

    def closure():
        assert torch.linalg.eigvalsh(symmetrized(x.detach()))[0] > 0
        return (x - target).square().sum()

    assert ALL[name]([x], [cone]).solve(closure).status == "converged"
    answer, accuracy = vectors * values.clamp_min(0) @ vectors.T, 1e-3 if "paper" in name else 1e-5
    torch.testing.assert_close(x.detach(), answer, atol=accuracy, rtol=0)


@pytest.mark.parametrize("name", SECOND_ORDER)
def test_a_concave_quadratic_leaves_the_centre_of_the_simplex(name):
    x = variable(torch.ones(5).double() / 5)
    assert ALL[name]([x], [sosp.Simplex(x)]).solve(lambda: -x @ x).status == "converged"
    assert x.max().item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("build", [sosp.FOABM, sosp.FOABM.paper])
def test_the_first_order_method_claims_no_more_and_uses_no_hessian(build):
    x = variable([0.2, 0.7])
    optimizer = build([x], [sosp.Box(x, 0, 1)])
    result = optimizer.solve(lambda: (x - double([0.3, 0.6])).square().sum())
    assert (result.status, result.certificate.status) == ("converged", "first_order")
    assert optimizer.stats["hessian_products"] == 0
    assert x.tolist() == pytest.approx([0.3, 0.6], abs=1e-3)


@pytest.mark.parametrize("name", ["FOABM", "SOABM", "NCPDIPM"])
def test_equalities_do_not_drift_in_many_steps(name):
    x, rows = variable(torch.ones(6).double()), normal(2, 6)
    rows = torch.cat([rows, rows[:1] - rows[1:]])
    sets = [sosp.NonNegative(x), sosp.LinearEquality(x, rows, rows.sum(1))]
    # A short step keeps the point moving throughout.
    optimizer, target = ALL[name]([x], sets, lr=0.01), 3 * normal(6, seed=1)

    def closure():
        assert x.min() > 0 and (rows @ (x - 1)).abs().max() < 1e-10
        return (x * x.log()).sum() + (x - target).square().sum()

    losses = [optimizer.step(closure) for _ in range(150)]
    assert losses[-1] < losses[75] < losses[0]


@pytest.mark.parametrize("name", ALL)
def test_resuming_is_exact(name):
    def start():
        x = variable([0.2, 0.3, 0.5])
        bound = [sosp.Inequality(lambda: x @ x - 0.5, name="b")] if "IPM" in name else []
        return x, ALL[name]([x], [sosp.Simplex(x), *bound]), lambda: x.cumsum(0).sin().sum()

    (x, first, loss), (y, second, same_loss) = start(), start()
    for _ in range(4):
        first.step(loss)
    y.data.copy_(x)
    second.load_state_dict(first.state_dict())
    for _ in range(4):
        first.step(loss), second.step(same_loss)
    assert_identical([x, first.state_dict()], [y, second.state_dict()])


def test_the_analytic_centre_start():
    x = variable([0.9, 0.05, 0.05])
    sosp.SOABM([x], [sosp.Simplex(x)], center=True).step(lambda: 0 * x.sum())
    assert x.tolist() == pytest.approx([1 / 3] * 3, abs=1e-6)


def test_a_constraint_called_by_the_closure_guards_the_loss_too():
    x, disc = variable([3.0, 4.0]), sosp.Inequality(name="disc")

    def closure():
        disc(x @ x - 1)
        assert x @ x < 1
        return x.sum()

    optimizer = sosp.NCPDIPM([x], [disc])
    assert optimizer.solve(closure).status == "converged"
    assert optimizer.multipliers["disc"].item() == pytest.approx(0.5**0.5, abs=1e-5)


@pytest.mark.parametrize("gap", [1.0, 0.0])
def test_without_an_interior_it_says_so_and_changes_nothing(gap):
    x = variable([0.5, 3.0])
    bounds = {"low": lambda: x[0] + gap, "high": lambda: -x[0], "innocent": lambda: x[1]}
    optimizer = sosp.NCPDIPM([x], [sosp.Inequality(fn, name=k) for k, fn in bounds.items()])
    with pytest.raises(sosp.NoInteriorError, match="'low'|'high'"):
        optimizer.step(lambda: x.sum())
    result = optimizer.solve(lambda: x.sum())
    assert result.status == "infeasible" and {"low", "high"} >= set(result.at_fault) != set()
    assert x.tolist() == [0.5, 3.0]


def test_a_matrix_that_is_not_symmetric_is_refused_by_name():
    x = variable([[2.0, 1.0], [0.0, 2.0]])
    with pytest.raises(ValueError, match="'skewed' is not symmetric"):
        sosp.NCPDIPM([x], [sosp.Semidefinite(lambda: x, name="skewed")]).step(lambda: x.sum())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # it stops just short of 1e-12
@pytest.mark.parametrize("build", [sosp.NCPDIPM, sosp.BarrierAL, sosp.ICPD])
def test_a_semidefinite_program_agrees_with_cvxpy(build):
    slopes, cost = symmetrized(normal(5, 4, 4)), normal(5, seed=1)
    unknown = cvxpy.Variable(5)
    matrix = torch.eye(4).numpy() + sum(unknown[i] * slopes[i].numpy() for i in range(5))
    peer = [matrix >> 0, cvxpy.sum_squares(unknown) <= 4]
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    best = cvxpy.Problem(cvxpy.Minimize(cost.numpy() @ unknown), peer).solve("CLARABEL", **tight)

    x = variable(torch.zeros(5))
    inequality = sosp.Semidefinite(lambda: torch.eye(4) + torch.tensordot(x, slopes, 1), name="X")
    optimizer = build([x], [inequality, sosp.Inequality(lambda: x @ x - 4)])
    result = optimizer.solve(lambda: cost @ x)
    assert result.status == "converged" and result.loss == pytest.approx(best, abs=1e-5)
    assert x.tolist() == pytest.approx(unknown.value, abs=1e-5)
    assert optimizer.multipliers["X"].numpy() == pytest.approx(peer[0].dual_value, abs=1e-4)


def test_negative_curvature_helps_on_shifted_factorization():
    def final_loss(build, **options):
        instance = shifted_factorization(5, 5, 4, 0.3, seed=0)
        build(instance.params, instance.constraints, **options).solve(instance.loss, 150)
        return instance.quality()

    assert final_loss(sosp.NCPDIPM) <= 1e-3
    paper = sosp.NCPDIPM.paper
    assert final_loss(paper) < final_loss(paper, negative_curvature=False)
