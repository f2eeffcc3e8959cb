"""Weights that a closure computes without a gradient, and bounds on mean squares."""

from functools import partial

import pytest
import torch

import torchsosp as sosp
from tests.known import normal, variable
from tests.minibatch.test_engine import train
from torchsosp.autodiff.residuals import weights_in

pytestmark = pytest.mark.filterwarnings("error")
insisting = partial(sosp.SCPD, subsolver="gauss-newton")
A, B = normal(12, 4), normal(12, seed=1)


def test_weights_are_found_through_rearrangements_but_not_through_functions():
    u, w = normal(3, 2).requires_grad_().tanh(), normal(3, 1, seed=1)
    each, ones = w.expand(3, 2).flatten(), torch.ones(6).double()
    torch.testing.assert_close(weights_in((u / w).T), (1 / w).expand(3, 2).T.flatten())
    torch.testing.assert_close(weights_in(torch.cat([w * u, u.sin()])), torch.cat([each, ones]))
    for unweighted in (u * u, w / u, (w * u).exp(), u.detach()):
        torch.testing.assert_close(weights_in(unweighted), ones)


def on_points(r, known):
    return sosp.mean_square(r / (known.abs() + 1e-3))


def on_terms(r, known):
    return sum(
        sosp.mean_square(r[at]) / known[at].square().mean() for at in (slice(5), slice(5, 12))
    )


@pytest.mark.parametrize("loss", [on_points, on_terms])
@pytest.mark.parametrize("chunks", [1, 2])
def test_detached_weights_act_as_if_computed_before_the_step(loss, chunks):
    def fitted(inside):
        x, edge = variable([0.5] * 4), sosp.EverySample(equal=True)
        optimizer = insisting([x], [edge])

        def closure(before):
            r = (A @ x).sinh() - A.sum(1).sinh()
            known = r.detach() if inside else before
            edge((x[:2] - 1) / known.norm())
            return loss(r, known)

        for _ in range(6):
            before = (A @ x.detach()).sinh() - A.sum(1).sinh()
            optimizer.step([partial(closure, before)] * chunks)
        return x

    assert ((found := fitted(True)) - 1).abs().max() < 0.2
    torch.testing.assert_close(found, fitted(False))


def test_a_function_of_a_mean_square_is_not_taken_for_a_weight():
    x = variable([0.0] * 4)
    train(insisting([x]), lambda: sosp.mean_square(A @ x - B).log(), 60)
    torch.testing.assert_close(x.detach(), A.pinverse() @ B, atol=1e-5, rtol=0)


@pytest.mark.parametrize("power", [1, 0.5])
@pytest.mark.parametrize("binds", [True, False])
def test_a_bounded_misfit_and_its_multiplier_match_the_closed_form(power, binds):
    """The point nearest to 3 that fits the data well enough is a ridge regression."""
    weight, x = 4.0 * binds, variable([0.0] * 4)
    matrix = torch.eye(4) / 4 + weight * A.T @ A / 12
    expected = torch.linalg.solve(matrix, 3 / 4 + weight * A.T @ B / 12)
    misfit = float((A @ expected - B).square().mean()) * (1 if binds else 3)
    bound = sosp.Inequality(
        lambda: sosp.mean_square(A @ x - B) ** power, at_most=misfit**power, name="misfit"
    )
    optimizer = train(insisting([x], [bound]), lambda: sosp.mean_square(x - 3), 150)
    torch.testing.assert_close(x.detach(), expected, atol=2e-3, rtol=0)
    multiplier = optimizer.multipliers["misfit"].item() * power * misfit ** (power - 1)
    assert multiplier == pytest.approx(weight, abs=0.05)
