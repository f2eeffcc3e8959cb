import pytest
import torch

import torchsosp as sosp
from tests import known
from tests.known import double, normal, variable


@pytest.mark.parametrize("dense_limit", [0, 200])
@pytest.mark.parametrize(("dtype", "accuracy"), [(torch.float64, 1e-5), (torch.float32, 1e-3)])
@pytest.mark.parametrize("build", [*known.CONSTRAINED, known.rosenbrock])
def test_reaches_known_answers(build, dtype, accuracy, dense_limit):
    problem = build(dtype)
    optimizer = sosp.ICPD([problem.x], problem.constraints, dense_limit=dense_limit)
    assert optimizer.solve(problem.loss).status == "converged"
    problem.check(optimizer, accuracy)


@pytest.mark.parametrize("size", [12, 400])
def test_plain_steps_leave_an_exact_saddle(size):
    problem = known.rayleigh(size=size)
    optimizer = sosp.ICPD([problem.x], problem.constraints)
    for _ in range(40):
        optimizer.step(problem.loss)
    problem.check(optimizer, 1e-6)
    assert optimizer.stats["hessian_products"] > 0


@pytest.mark.parametrize(("loss_unit", "unit"), [(1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3)])
def test_iterates_do_not_depend_on_units(loss_unit, unit):
    def run(loss_unit, unit):
        x = variable([0.5, -0.2])
        optimizer = sosp.ICPD([x], [sosp.Equality(lambda: unit * (x @ x - 2), name="c")])
        for _ in range(7):
            optimizer.step(lambda: loss_unit * x.sum())
        return x.detach(), optimizer.multipliers["c"] * unit / loss_unit

    torch.testing.assert_close(run(loss_unit, unit), run(1, 1))


def test_many_constraints_stay_matrix_free():
    target = normal(100_000)
    x = variable(torch.zeros(100_000))
    optimizer = sosp.ICPD([x], [sosp.Inequality(lambda: x - 0.5, name="cap")])
    assert optimizer.solve(lambda: (x - target).square().sum() / 2).status == "converged"
    torch.testing.assert_close(x.detach(), target.clamp_max(0.5), atol=1e-5, rtol=0)
    expected = (target - 0.5).clamp_min(0)
    torch.testing.assert_close(optimizer.multipliers["cap"], expected, atol=1e-5, rtol=0)


def test_an_undefined_trial_point_is_only_rejected():
    x = variable([30.0])
    assert sosp.ICPD([x]).solve(lambda: (x - x.log()).sum()).status == "converged"
    assert x.item() == pytest.approx(1, abs=1e-5)


def test_strict_values_drive_the_multiplier():
    x, cap = variable([0.0]), sosp.Inequality(name="cap")

    def closure():
        cap(x - 1, strict=x.detach() - 0.5)
        return (x - 2).square().sum()

    optimizer = sosp.ICPD([x], [cap])
    assert optimizer.solve(closure).status == "converged"
    assert x.item() == pytest.approx(0.5, abs=1e-5)
    assert optimizer.multipliers["cap"].item() == pytest.approx(3, abs=1e-4)


def test_lr_scales_each_groups_step():
    def moves(rates):
        params = [variable([0.0]) for _ in rates]
        optimizer = sosp.ICPD([{"params": p, "lr": r} for p, r in zip(params, rates, strict=True)])
        optimizer.step(lambda: (torch.cat(params) - 1).square().sum())
        return torch.cat(params).detach()

    torch.testing.assert_close(moves([0.5, 0.1]), moves([1, 1]) * double([0.5, 0.1]))
    assert moves([1, 0])[1] == 0 and not moves([0, 0]).any()


def test_paper_step_minimizes_the_cubic_model():
    x = variable([2.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=4, perturbation=0, subsolver_steps=5000)
    optimizer.step(lambda: x.square().sum())
    # The model's slope 4 + 2 s - 2 s² vanishes at s = -1.
    assert x.item() == pytest.approx(1, abs=2e-3)


def test_paper_follows_the_schedules_of_its_theorem():
    problem = known.circle()
    optimizer = sosp.ICPD.paper(
        [problem.x], problem.constraints, penalty_exponent=1 / 3, dual_exponent=2, dual_step=0.5
    )
    optimizer.step(problem.loss)
    expected = 0.0
    for k in range(1, 6):
        expected += 0.5 / k**2 * (problem.x @ problem.x - 2).item()
        optimizer.step(problem.loss)
        assert optimizer.multipliers["circle"].item() == pytest.approx(expected)
        assert optimizer.stats["penalty"] == pytest.approx((k + 1) ** (1 / 3))


def test_paper_raises_the_penalty_only_without_contraction():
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


def test_paper_with_adaptive_weight_recovers_from_a_tiny_one():
    x = variable([3.0])
    optimizer = sosp.ICPD.paper([x], cubic_weight=1e-3, adaptive_cubic_weight=True)
    assert optimizer.solve(lambda: (1 + x.square()).log().sum()).status == "converged"
    assert x.item() == pytest.approx(0, abs=1e-5)


def test_paper_takes_curvature_from_the_second_closure():
    x = variable([2.0])
    optimizer = sosp.SCPD.paper([x], cubic_weight=1e-6, perturbation=0, subsolver_steps=5000)
    optimizer.step(lambda: x.square().sum(), hessian_closure=lambda: 4 * x.square().sum())
    assert x.item() == pytest.approx(2 - 4 / 8, abs=2e-3)
