import pytest
import torch

import torchsosp as sosp
from tests import known
from tests.known import variable

solvers = pytest.mark.parametrize("build", [sosp.ICPD, sosp.SCPD])


@solvers
def test_converged_comes_with_a_passing_certificate(build):
    problem = known.hock_schittkowski_14()
    optimizer = build([problem.x], problem.constraints)
    result = optimizer.solve(problem.loss)
    assert (result.status, result.certificate.status) == ("converged", "second_order")
    assert result.loss == problem.loss().item()
    assert result.steps == optimizer.stats["step"]
    problem.check(optimizer, 1e-5)
    optimizer.step(problem.loss)


@solvers
def test_running_out_of_steps_names_what_is_violated_and_can_go_on(build):
    problem = known.circle()
    optimizer = build([problem.x], problem.constraints)
    result = optimizer.solve(problem.loss, max_steps=1)
    assert (result.status, result.steps) == ("max_steps", 1)
    assert "'circle'" in str(result) and "max_steps" in str(result)
    assert optimizer.solve(problem.loss).status == "converged"


@solvers
def test_infeasible_names_only_the_constraints_in_conflict(build):
    x = variable([0.3, 0.2])
    constraints = [
        sosp.Inequality(lambda: x[0] + 1, name="low"),
        sosp.Inequality(lambda: 1 - x[0], name="high"),
        sosp.Equality(lambda: x[1] - 1, name="innocent"),
    ]
    result = build([x], constraints).solve(lambda: x.square().sum())
    assert (result.status, result.at_fault) == ("infeasible", ("low", "high"))
    assert "'low', 'high'" in str(result)


@solvers
@pytest.mark.parametrize(
    ("loss", "dtype"),
    [
        *((torch.sum, dtype) for dtype in (torch.float32, torch.float64)),
        *((lambda x: -x.exp().sum(), dtype) for dtype in (torch.float32, torch.float64)),
        (lambda x: -x @ x, torch.float32),
    ],
)
def test_unbounded(build, loss, dtype):
    x = variable([0.3, 0.2], dtype)
    result = build([x], [sosp.Equality(lambda: x[0] - x[1])]).solve(lambda: loss(x))
    assert result.status == "unbounded"


@solvers
def test_a_kink_stalls_instead_of_converging(build):
    x = variable([0.3])
    result = build([x]).solve(lambda: torch.where(x > 0.1, x - 0.1, 0.2 - 2 * x).sum())
    assert result.status == "stalled"


def test_the_progress_bar_appears_on_request(capsys):
    problem = known.rosenbrock()
    sosp.ICPD([problem.x]).solve(problem.loss, max_steps=2)
    assert not capsys.readouterr().err
    sosp.ICPD([problem.x]).solve(problem.loss, max_steps=2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_solve_after_a_schedule_has_ended_at_zero():
    problem = known.circle()
    optimizer = sosp.SCPD([problem.x], problem.constraints)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 5)
    for _ in range(5):
        optimizer.step(problem.loss)
        scheduler.step()
    assert optimizer.solve(problem.loss).status == "converged"
    problem.check(optimizer, 1e-5)
