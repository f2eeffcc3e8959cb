import pytest
import torch

import torchsosp as sosp
from problems.physics import burgers, poisson
from tests.known import normal
from tests.optimizers import assert_identical
from torchsosp.fullbatch.searches import broyden
from torchsosp.fullbatch.searches.broyden import BroydenInverse


def descend(spectrum, steps):
    """Exact line searches on a quadratic, checking the secant equation after each."""
    inverse, x = BroydenInverse(), normal(len(spectrum))
    inverse.restart(x, 0.01)
    gradient = inverse.coordinates(spectrum * x)
    for _ in range(steps):
        step = inverse.step(gradient)
        move = inverse.expanded(step)
        length = -float((spectrum * x) @ move / (move @ (spectrum * move)))
        x = x + length * move
        before, gradient = gradient, inverse.coordinates(spectrum * x)
        inverse.learn(step, length, before, gradient)
        change = inverse.coordinates(spectrum * length * move)
        torch.testing.assert_close(-inverse.expanded(inverse.step(change)), length * move)
    return x


def test_it_ends_on_a_quadratic_as_conjugate_gradients_do():
    assert descend(torch.logspace(0, 2, 6).double(), 6).norm() < 1e-8


def test_the_span_of_the_gradients_gives_the_dense_method(monkeypatch):
    spectrum = torch.logspace(0, 3, 40).double()
    dense = descend(spectrum, 10)
    monkeypatch.setattr(broyden, "_WHOLE_SPACE", 0)
    torch.testing.assert_close(descend(spectrum, 10), dense)


@pytest.mark.parametrize("limits", [{}, {"_WHOLE_SPACE": 0, "_MOST_ROWS": 30}])
def test_icpd_resumes_exactly_in_its_quasi_newton_phase(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(broyden, name, value)
    instances = [poisson(0, (8, 8)) for _ in range(2)]
    first, second = (sosp.ICPD(i.params, i.constraints, dense_limit=0) for i in instances)
    losses = [first.step(instances[0].loss) for _ in range(14)]
    for source, target in zip(*(i.params for i in instances), strict=True):
        target.data.copy_(source)
    second.load_state_dict(first.state_dict())
    products = first.stats["hessian_products"]  # one more measures the scale again
    for _ in range(3):
        losses.append(first.step(instances[0].loss))
        second.step(instances[1].loss)
    assert first.stats["hessian_products"] <= products + 1 and losses[-1] < losses[-3]
    assert_identical(instances[0].params, instances[1].params)


def test_training_on_burgers_approaches_the_cole_hopf_solution():
    instance = burgers(0, (12, 12))
    sosp.ICPD(instance.params, instance.constraints, dense_limit=0).solve(instance.loss, 50)
    assert instance.quality() < 0.1
