import pytest
import torch

import torchsosp as sosp
from tests import known
from tests.known import double, normal, variable
from torchsosp.linalg.symmetric import symmetrized


def test_a_saddle_comes_with_its_direction_and_nothing_changes():
    problem, random_state = known.rayleigh(), torch.get_rng_state()
    before = problem.x.detach().clone()
    found = sosp.certify([problem.x], problem.loss, problem.constraints)
    assert (found.status, found.min_curvature) == ("saddle", pytest.approx(-4))
    assert found.direction[0].abs().tolist() == pytest.approx(problem.answer.tolist())
    assert torch.equal(problem.x, before) and problem.x.grad is None
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize(
    ("start", "slope", "status"),
    [
        ([0.0, 0.5], 1.0, "second_order"),
        ([1e-9, 0.5], 1.0, "second_order"),
        ([0.0, 0.5], -1.0, "not_stationary"),
        ([1e-9, 0.5], -1e-3, "not_stationary"),
        ([1e-3, 0.5], 1.0, "not_stationary"),
        ([-1e-3, 0.5], 1.0, "infeasible"),
    ],
)
def test_a_bound_holds_only_a_gradient_that_points_at_it(start, slope, status):
    x = variable(start)
    found = sosp.certify([x], lambda: slope * x[0] + (x[1] - 0.5) ** 2, [sosp.NonNegative(x)])
    assert found.status == status and x.tolist() == start


def test_curvature_inside_a_set_is_in_the_local_norm():
    x = variable([0.5])
    found = sosp.certify([x], lambda: -(x - 0.5).square().sum(), [sosp.Box(x, 0, 1)])
    assert (found.status, found.min_curvature) == ("saddle", pytest.approx(-2 / 8))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("axis", "status"), [(0, "second_order"), (1, "saddle")])
def test_the_boundary_of_a_ball_hides_no_saddle(axis, status, dtype):
    x = variable(torch.eye(3)[axis], dtype)
    weights = torch.tensor([3, 2, 1], dtype=dtype)
    assert sosp.certify([x], lambda: -weights @ x.square(), [sosp.Ball(x, 1)]).status == status


@pytest.mark.parametrize("as_set", [False, True])
@pytest.mark.parametrize(("bend", "status"), [(0.9, "second_order"), (1.1, "saddle")])
def test_the_sigma_term_decides_on_the_semidefinite_boundary(as_set, bend, status):
    # On the boundary X₁₁ = X₀₁², so the loss there is (1 − bend) X₀₁².
    x = variable([[1.0, 0.0], [0.0, 0.0]])
    cone = sosp.PositiveSemidefinite(x) if as_set else sosp.Semidefinite(lambda: symmetrized(x))

    def closure():
        return (x[0, 0] - 1) ** 2 + x[1, 1] - bend * symmetrized(x)[0, 1] ** 2

    assert sosp.certify([x], closure, [cone]).status == status


def test_multipliers_beside_a_set_and_with_dependent_rows():
    x = variable([1.0, 0.0])
    twice = sosp.Equality(lambda: (x.sum() - 1) * double([1, 2]), name="twice")
    found = sosp.certify([x], lambda: x @ double([1, 3]), [twice, sosp.NonNegative(x)])
    assert found.status == "second_order"
    assert (found.multipliers["twice"] @ double([1, 2])).item() == pytest.approx(-1)


class Chunked:
    """Uneven chunks, of which the first lacks a group and the last a whole constraint."""

    def __init__(self, whole):
        self.x, self.data = variable(normal(3) / 2), normal(30, 3, seed=1)
        self.groups = torch.nn.functional.one_hot((torch.arange(30) >= 12).long()).double()
        self.gaps, self.early = sosp.Inequality(name="gaps"), sosp.Equality(name="early")
        self.constraints = [self.gaps, self.early, sosp.Inequality(lambda: self.x @ self.x - 4)]
        spans = [(0, 30)] if whole else [(0, 8), (8, 20), (20, 30)]
        self.closures = [(lambda span=span: self.loss(*span), span[1] - span[0]) for span in spans]

    def loss(self, start, stop):
        outputs, members = (self.data[start:stop] @ self.x).tanh(), self.groups[start:stop]
        self.gaps(outputs.square() @ members / members.sum(0) - 0.1, weight=members.sum(0))
        if start < 20:
            self.early(outputs[: 20 - start].mean() - 0.02, weight=len(outputs[: 20 - start]))
        return (outputs - self.data[start:stop, 0]).square().mean()


@pytest.mark.parametrize("dense_limit", [0, 200])
def test_chunks_agree_with_the_whole_to_rounding(dense_limit):
    outcomes = []
    for whole in (True, False):
        case = Chunked(whole)
        optimizer = sosp.ICPD([case.x], case.constraints, dense_limit=dense_limit)
        first = sosp.certify([case.x], case.closures, case.constraints)
        assert optimizer.restore_feasibility(case.closures, tol=1e-12) <= 1e-12
        restored = case.x.detach().clone()
        result = optimizer.solve(case.closures)
        assert result.status == "converged"
        figures = [first.feasibility, first.stationarity, result.loss]
        outcomes.append([double(figures), restored, case.x.detach(), optimizer.multipliers["gaps"]])
    torch.testing.assert_close(*outcomes)
