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
