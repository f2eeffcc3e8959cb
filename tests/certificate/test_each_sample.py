"""`EverySample` on a fixed closure."""

import pytest
import torch

import torchsosp as sosp
from tests.known import double, variable

TARGET = double([3, 2, 2, -1])


@pytest.mark.parametrize("build", [sosp.ICPD, sosp.BarrierAL, sosp.SCPD])
@pytest.mark.parametrize(("equal", "multiplier"), [(True, 72**0.5), (False, 8)])
def test_samples_that_bind_together_are_no_kink(build, equal, multiplier):
    x, edge = variable([0.0] * 4), sosp.EverySample(equal=equal, name="edge")
    other = sosp.Equality(lambda: x[3], name="other")

    def closure():
        edge(x[:3] - 1)
        return (x - TARGET).square().sum()

    optimizer = build([x], [edge, other])
    result = optimizer.solve(closure)
    assert result and result.steps < 25
    torch.testing.assert_close(x.detach(), double([1, 1, 1, 0]), atol=1e-6, rtol=0)
    certificate = sosp.certify([x], closure, [edge, other])
    assert certificate
    expected = {"edge": double(multiplier), "other": double(-2)}
    for found in (optimizer.multipliers, result.certificate.multipliers, certificate.multipliers):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
    fresh = build([x], [edge, other])
    fresh.load_state_dict(optimizer.state_dict())
    fresh.step(closure)
    assert fresh.stats["step"] == result.steps + 1


def test_each_chunk_has_samples_of_its_own():
    x, edge = variable([0.0] * 4), sosp.EverySample(equal=True)

    def closure(part):
        edge(x[part, None] - 1)
        return (x - TARGET).square().sum()

    assert sosp.ICPD([x], [edge]).solve(sosp.chunks(closure, torch.arange(3).split(2)))
    torch.testing.assert_close(x.detach(), double([1, 1, 1, -1]), atol=1e-6, rtol=0)


def test_the_number_of_samples_may_depend_on_the_model():
    x, cap = variable([0.1, 0.1]), sosp.EverySample(at_most=1.0)

    def closure():
        cap(x[x > 0])
        return (x - double([3, -2])).square().sum()

    assert sosp.ICPD([x], [cap]).solve(closure)
    torch.testing.assert_close(x.detach(), double([1, -2]), atol=1e-6, rtol=0)


def test_samples_in_conflict_are_infeasible():
    x, edge = variable([0.3]), sosp.EverySample(equal=True, name="edge")

    def closure():
        edge(x - double([0, 1]))
        return x @ x

    result = sosp.ICPD([x], [edge]).solve(closure)
    assert (result.status, result.at_fault) == ("infeasible", ("edge",))
