"""Mid-size sparse programs, against COPS's published optima and closed forms."""

import pytest
import torch

import torchsosp as sosp
from problems import programs
from tests.optimizers import assert_identical


@pytest.mark.parametrize(
    ("build", "optimum"),
    [
        (programs.chain, 5.06862),
        (programs.steering, 0.554572),
        (programs.catalyst, -0.0480566),
        (programs.rocket, -1.01283),
        (lambda: programs.camshape(800), -4.27427),
    ],
)
def test_cops(build, optimum):
    instance = build()
    optimizer = sosp.BarrierAL(instance.params, instance.constraints)
    result = optimizer.solve(instance.loss, max_steps=100)
    assert result.status == "converged" and result.loss == pytest.approx(optimum, rel=2e-5)


def test_a_certificate_finds_the_multipliers_by_itself():
    instance = programs.catalyst()
    sosp.ICPD(instance.params, instance.constraints).solve(instance.loss, max_steps=100)
    assert sosp.certify(instance.params, instance.loss, instance.constraints).passed


@pytest.mark.parametrize("intervals", [5, 20, 100])
def test_a_step_from_the_optimum_stays_feasible(intervals):
    chain = programs.chain(intervals)
    sosp.ICPD(chain.params, chain.constraints).solve(chain.loss)
    sosp.ICPD(chain.params, chain.constraints).step(chain.loss)
    assert chain.constraints[0]().abs().max() < 1e-5


def test_a_run_resumes_exactly():
    first, second = programs.steering(60), programs.steering(60)
    optimizers = [sosp.BarrierAL(one.params, one.constraints) for one in (first, second)]
    for _ in range(4):
        optimizers[0].step(first.loss)
    for source, target in zip(first.params, second.params, strict=True):
        target.data.copy_(source)
    optimizers[1].load_state_dict(optimizers[0].state_dict())
    for _ in range(3):
        optimizers[0].step(first.loss), optimizers[1].step(second.loss)
    assert_identical(first.params, second.params)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_plain_steps_leave_a_sparse_saddle(dtype):
    x = torch.zeros(300, dtype=dtype, requires_grad=True)
    optimizer = sosp.ICPD([x], [sosp.Equality(x.diff)])
    for _ in range(30):
        optimizer.step(lambda: (x.square() - 1).square().mean())
    torch.testing.assert_close(x.abs(), torch.ones_like(x), atol=1e-3, rtol=0)


def test_dependent_rows_and_fixed_entries():
    x = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    bounds = torch.tensor([[-9.0], [9]]).repeat(1, 300)
    bounds[:, 0] = 0
    twice = sosp.Equality(lambda: (x.diff() - 0.01).repeat(2))
    result = sosp.BarrierAL([x], [twice, sosp.Box(x, *bounds)]).solve(lambda: x.square().mean())
    assert result.status == "converged" and x[-1].item() == pytest.approx(2.99)


def test_an_infeasible_sparse_program_is_named():
    x = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    bounds = [sosp.Inequality(lambda: x.square() + 1, name="never")]
    result = sosp.BarrierAL([x], bounds).solve(lambda: (x - 1).square().sum())
    assert (result.status, result.at_fault) == ("infeasible", ("never",))
