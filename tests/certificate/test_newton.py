"""Verdicts in any units of the loss and of the parameters."""

import pytest
import torch

import torchsosp as sosp
from tests.known import double, normal, variable

TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)
DATA = 3 * (-0.7 * TIMES).exp() + 0.5 + 0.01 * normal(30)


def misfit(b):
    return b[0] * (-b[1] * TIMES).exp() + b[2] - DATA


@pytest.fixture(scope="module")
def answer():
    b = double([3, 0.7, 0.5])
    for _ in range(12):
        b = b - torch.linalg.pinv(torch.func.jacrev(misfit)(b)) @ misfit(b)
    return b


def verdict(x, closure, constraints=(), **options):
    return sosp.ICPD([x], constraints, **options).solve(closure, max_steps=0)


@pytest.mark.parametrize("gain", [1e-9, 1e9])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1e6, 1e3]])
def test_a_point_has_one_verdict_in_all_units(answer, gain, units):
    units = double(units)
    for error, status in ((1e-9, "converged"), (1e-4, "max_steps")):
        b = (answer * units * double([1, 1 + error, 1])).requires_grad_()
        result = verdict(b, lambda b=b: gain * misfit(b / units).square().mean())
        assert result.status == status
        assert result.certificate.newton_step == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("build", [sosp.ICPD, sosp.SCPD])
@pytest.mark.parametrize(("gain", "units"), [(1e-7, [1e6, 1e-6, 1]), (1e7, [1e-6, 1e4, 1e6])])
def test_a_fit_converges_at_its_answer(build, answer, gain, units):
    units = double(units)
    b = (double([1, 2, 1]) * units).requires_grad_()
    result = build([b]).solve(lambda: sosp.mean_square(gain * misfit(b / units)))
    assert result and result.steps < 40 and "Newton step" in str(result)
    torch.testing.assert_close(b.detach() / units, answer, rtol=2e-6, atol=0)


@pytest.mark.parametrize("gain", [1e-10, 1e10])
@pytest.mark.parametrize("kind", ["none", "box", "inequality", "equality", "ball", "large"])
def test_any_loss_converges_at_its_minimum(gain, kind):
    x = variable([0.3, 0.1] * (200 if kind == "large" else 1))
    target = double([1.2, 1.6] * (len(x) // 2))
    constraints, expected = {
        "box": lambda: ([sosp.Box(x, 0, 1.5)], target.clamp_max(1.5)),
        "inequality": lambda: ([sosp.Inequality(lambda: x @ x - 1)], target / 2),
        "equality": lambda: ([sosp.Equality(lambda: x @ x - 1)], target / 2),
        "ball": lambda: ([sosp.Ball(x, 1)], target / 2),
    }.get(kind, lambda: ([], target))()
    result = sosp.ICPD([x], constraints).solve(lambda: gain * (x - target).square().sum())
    assert result.status == "converged"
    torch.testing.assert_close(x.detach(), expected, rtol=2e-5, atol=0)


def test_a_small_parameter_is_not_mistaken_for_its_bound():
    x = variable([1.0])
    assert sosp.ICPD([x], [sosp.NonNegative(x)]).solve(lambda: 1e-8 * (x - 1e-5).square().sum())
    assert x.item() == pytest.approx(1e-5, rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x @ x,
        lambda x: x.pow(4).sum(),
        lambda x: x[0] ** 4 + (x[1] - 1) ** 4 + 1,
        lambda x: (x[0] * x[1] - 2) ** 2 + (x[0] * x[1] - 3) ** 2,
        lambda x: (x[0] - 2) ** 2,
    ],
    ids=["at zero", "flat at zero", "flat", "a curve of minima", "unused"],
)
def test_minima_without_digits_converge(loss, dtype):
    x = variable([0.7, 0.4], dtype)
    assert sosp.ICPD([x]).solve(lambda: loss(x)).status == "converged"
    assert torch.autograd.grad(loss(x), x)[0].norm() < 1e-3


@pytest.mark.parametrize("tail", [lambda t: (-t).exp(), lambda t: t**-10])
def test_a_plateau_is_no_minimum(tail):
    x = variable([1.0, 60.0])
    result = verdict(x, lambda: 1 + (x[0] - 1) ** 2 + tail(x[1]))
    assert result.certificate.status == "not_stationary"
    assert x.tolist() == [1, 60]


def test_a_loss_that_only_approaches_zero_is_not_unbounded():
    x = variable([0.0])
    result = sosp.ICPD([x]).solve(lambda: (-x).exp().sum(), max_steps=80)
    assert result.status == "max_steps" and result.loss < 1e-25


def test_a_saddle_in_tiny_units_is_left():
    x = variable([1.0, 0.0])

    def loss():
        return 1e-12 * ((x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2)

    assert verdict(x, loss).certificate.status == "saddle"
    assert sosp.ICPD([x]).solve(loss)
    torch.testing.assert_close(x.detach().abs(), double([1, 1]), rtol=2e-6, atol=0)


def test_a_given_tol_bounds_the_gradient(answer):
    rough, exact = (answer * 1.1).requires_grad_(), answer.clone().requires_grad_()

    def tiny():
        return 1e-9 * misfit(rough).square().mean()

    def huge():
        return 1e15 * misfit(exact).square().mean()

    assert verdict(rough, tiny, tol=1e-6) and sosp.certify([rough], tiny)
    assert not verdict(exact, huge, tol=1e-6) and not sosp.certify([exact], huge, tol=1e-6)
    assert sosp.certify([exact], huge)
